"""The processor's bit-counting instructions, for kernels. numba has no function for them."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from quickcast_app.planning.kernel import Bits, Indices, inner_kernel


def _type_ctpop(typing_context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(*arguments)


_ones: Any = intrinsic(_type_ctpop)


@inner_kernel
def count_common(one: Bits, other: Bits) -> int:
    """The size of the sets' intersection."""
    total = 0
    for word in range(len(other)):
        total += _ones(one[word] & other[word])
    return total


@inner_kernel
def list_common(one: Bits, other: Bits, members: Indices) -> int:
    """Writes the sets' intersection to the start of `members`, and returns its size."""
    found = 0
    for word in range(len(other)):
        bits = one[word] & other[word]
        while bits:
            below = bits - np.uint64(1)
            members[found] = 64 * word + _ones(below & ~bits)
            found += 1
            bits &= below
    return found


@inner_kernel
def flip(bits: Bits, member: int) -> None:
    bits[member >> 6] ^= np.uint64(1) << np.uint64(member & 63)


@inner_kernel
def has(bits: Bits, member: int) -> bool:
    return bool(bits[member >> 6] >> np.uint64(member & 63) & np.uint64(1))
