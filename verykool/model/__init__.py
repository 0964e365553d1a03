"""A spec and its data, as a likelihood."""

from verykool.model.model import Model

__all__ = ["Model"]
