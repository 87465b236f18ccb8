"""What the compiled hot loops share."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.uint32]  # unsigned, so that indexing by one needs no test for a negative index
Bits = NDArray[np.uint64]  # a set of small integers, 64 to a word

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Array = TypeVar("_Array", bound=NDArray[Any])


def kernel(function: _Function) -> _Function:
    """Compiles `function` on first use. It runs without the GIL, and its machine code is kept on disk."""
    return _compile(function)


def inner_kernel(function: _Function) -> _Function:
    """A kernel that only other kernels call, and that allocates nothing.

    It is inlined and counts no references to its arrays, which would take longer than its work.
    """
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _compile(function: _Function, **options: bool) -> _Function:
    jit = partial(numba.njit, function, nogil=True, error_model="numpy", **options)
    try:
        # numba caches beside the source or, where the install is read-only, in the user's cache folder.
        return cast(_Function, jit(cache=True))
    except RuntimeError:  # neither can be written
        return cast(_Function, jit())


def read_only(array: _Array) -> _Array:
    """A view that follows `array`, and that a scheme cannot write to."""
    view = array.view()
    view.flags.writeable = False
    return view
