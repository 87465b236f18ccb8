"""Long disk work, written as a generator so that it can stop between steps and go on in a later job."""

import errno
from collections.abc import Callable, Generator, Iterable
from typing import Any, Generic, ParamSpec, TypeVar

_Result = TypeVar("_Result")
_Item = TypeVar("_Item")
_Arguments = ParamSpec("_Arguments")

# Yields what each step cost, in bytes, or None when it has to wait for a file descriptor.
Steps = Generator[int | None, None, _Result]

SLICE_BYTES = 1 << 25
ENTRY_COST = 1 << 13  # looking at a name takes about as long as hashing so many bytes
RECORD_COST = 1 << 10  # and so does work on one record in memory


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


def each(items: Iterable[_Item], action: Callable[[_Item], object], cost: int = ENTRY_COST) -> Steps[None]:
    """Does the action for every item, patiently."""
    for count, item in enumerate(items, 1):
        try:
            action(item)
        except NoDescriptors:
            yield None
            yield from patiently(action, item)
        if not count % 64:
            yield 64 * cost


class Slices(Generic[_Result]):
    """Each call does one slice, and returns None if more remain. `rest` then closes what the steps have open.

    Steps may also yield a result, and go on from there at the next call.
    """

    def __init__(self, steps: Generator[Any, None, _Result], rest: Callable[[], None]) -> None:
        self._steps = steps
        self._rest = rest
        self._result: _Result | None = None

    def __call__(self) -> _Result | None:
        spent = 0
        try:
            while spent < SLICE_BYTES and self._result is None:
                if (cost := next(self._steps)) is None:
                    raise NoDescriptors
                if not isinstance(cost, int):
                    return cost  # type: ignore[no-any-return]
                spent += cost
        except StopIteration as end:
            self._result = end.value
        finally:
            self._rest()
        return self._result
