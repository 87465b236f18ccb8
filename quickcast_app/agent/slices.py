"""Long disk work, written as a generator so that it can stop between steps and go on in a later job."""

import errno
from collections.abc import Callable, Generator
from typing import Generic, ParamSpec, TypeVar

_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")

# Yields what each step cost, in bytes, or None when it has to wait for a file descriptor.
Steps = Generator[int | None, None, _Result]

SLICE_BYTES = 1 << 25
ENTRY_COST = 1 << 14  # looking at a name takes about as long as hashing so many bytes


class NoDescriptors(Exception):
    """Not an OSError, so that it is never taken for the fault of one file."""


def lacks_descriptors(error: BaseException | None) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.EMFILE, errno.ENFILE)
    return isinstance(error, NoDescriptors)


def patiently(
    call: Callable[_Arguments, _Result], *args: _Arguments.args, **kwargs: _Arguments.kwargs
) -> Steps[_Result]:
    """Repeats a call until there are descriptors for it."""
    while True:
        try:
            return call(*args, **kwargs)
        except NoDescriptors:
            yield None


class Slices(Generic[_Result]):
    """Each call does one slice, and returns None if more remain. `rest` then closes what the steps have open."""

    def __init__(self, steps: Steps[_Result], rest: Callable[[], None]) -> None:
        self._steps = steps
        self._rest = rest
        self._result: _Result | None = None

    def __call__(self) -> _Result | None:
        spent = 0
        try:
            while spent < SLICE_BYTES and self._result is None:
                if (cost := next(self._steps)) is None:
                    raise NoDescriptors
                spent += cost
        except StopIteration as end:
            self._result = end.value
        finally:
            self._rest()
        return self._result
