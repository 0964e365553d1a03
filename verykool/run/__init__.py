"""The stages of a fit and, apart from them, the files of a run."""

from verykool.run.on_disk import run
from verykool.run.stages import fit

__all__ = ["fit", "run"]
