"""Hands out numbers in rotation, so that a freed one rests for as long as possible before its next use."""


class Pool:
    def __init__(self, numbers: range, start: int = 0) -> None:
        self._numbers = numbers
        self._next = start % len(numbers)
        self._taken: set[int] = set()

    @property
    def free(self) -> int:
        return len(self._numbers) - len(self._taken)

    def take(self) -> int:
        if not self.free:
            raise LookupError("the pool is empty")
        while True:
            number = self._numbers[self._next]
            self._next = (self._next + 1) % len(self._numbers)
            if number not in self._taken:
                self._taken.add(number)
                return number

    def reserve(self, number: int) -> None:
        if number in self._numbers:
            self._taken.add(number)

    def release(self, number: int) -> None:
        self._taken.discard(number)
