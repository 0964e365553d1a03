"""Linear unknowns of one band, beside its source and its lens light."""

from verykool.blocks.base import Block

BLOCKS: dict[str, Block] = {}
