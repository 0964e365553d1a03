"""Strong-lens modelling: the source and the potential perturbations together."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from verykool.core import caches
from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError, NumericalError, RunError
from verykool.version import __version__

if TYPE_CHECKING:
    from verykool.model import Model
    from verykool.results.result import Result
    from verykool.run import fit

__all__ = [
    "Diagnostic",
    "InputError",
    "Model",
    "NumericalError",
    "Result",
    "RunError",
    "__version__",
    "fit",
]

caches.place_numba()  # before any module compiles a function

_LAZY = {"Model": "verykool.model", "Result": "verykool.results.result", "fit": "verykool.run"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `verykool --help` does not wait for numba and astropy.
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'verykool' has no attribute {name!r}")
