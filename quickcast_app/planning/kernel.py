"""What the compiled hot loops share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Array = TypeVar("_Array", bound=NDArray[Any])


def kernel(function: _Function) -> _Function:
    """Compiles `function` on first use. It runs without the GIL, and its machine code is kept on disk."""
    try:
        # numba caches beside the source or, where the install is read-only, in the user's cache folder.
        compiled = numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # neither can be written
        compiled = numba.njit(nogil=True, error_model="numpy")(function)
    return cast(_Function, compiled)


def read_only(array: _Array) -> _Array:
    """A view that follows `array`, and that a scheme cannot write to."""
    view = array.view()
    view.flags.writeable = False
    return view
