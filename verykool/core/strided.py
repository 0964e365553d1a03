"""BLAS in place on blocks of Fortran-ordered matrices, which SciPy's wrappers would copy."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

_FLOAT = 8  # bytes


@cache
def _routine(name: str, arguments: int) -> Any:
    """The routine of SciPy's own BLAS, as a C function that takes `arguments` pointers."""
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, flags: str, *arguments: int | float | np.ndarray) -> None:
    """Call a BLAS routine, whose first arguments are the letters in `flags`.

    Each matrix is passed as two arguments: its address and its leading dimension.
    """
    pointers: list[Any] = [flag.encode() for flag in flags]
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            assert argument.dtype == np.float64
            assert argument.strides[0] == _FLOAT or len(argument) == 1  # contiguous columns
            pointers.append(argument.ctypes.data)
            argument = max(argument.strides[1] // _FLOAT, len(argument))
        kind = ctypes.c_int if isinstance(argument, int) else ctypes.c_double
        pointers.append(ctypes.byref(kind(argument)))  # type: ignore[arg-type]
    _routine(name, len(pointers))(*pointers)


def times_lower(scale: float, matrix: np.ndarray, lower: np.ndarray, transposed: bool) -> None:
    """matrix ← scale · matrix · lower, or lowerᵀ if `transposed`; `lower` is triangular."""
    _call("dtrmm", "RLTN" if transposed else "RLNN", *matrix.shape, scale, lower, matrix)


def lower_times(lower: np.ndarray, matrix: np.ndarray) -> None:
    """matrix ← lower · matrix, where `lower` is triangular."""
    _call("dtrmm", "LLNN", *matrix.shape, 1.0, lower, matrix)


def subtract_square(total: np.ndarray, matrix: np.ndarray) -> None:
    """total ← total − matrix · matrixᵀ, in the lower triangle."""
    _call("dsyrk", "LN", *matrix.shape, -1.0, matrix, 1.0, total)


def subtract_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """total ← total − left · rightᵀ."""
    _call("dgemm", "NT", *total.shape, left.shape[1], -1.0, left, right, 1.0, total)
