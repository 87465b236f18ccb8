"""Tunes glibc's allocator for a stream's large, short-lived buffers. Other C libraries are left as they are."""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_libc = ctypes.CDLL(None)


def keep_buffers() -> None:
    """Or each would go back to the kernel, and cost a page fault for every 4 kB when it is next needed."""
    if mallopt := getattr(_libc, "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 1 << 23)
        mallopt(_M_TRIM_THRESHOLD, 1 << 25)
        mallopt(_M_ARENA_MAX, 1)  # or every thread would keep so much


def return_buffers() -> None:
    """An idle agent has no need of them."""
    if trim := getattr(_libc, "malloc_trim", None):
        trim(0)
