"""Which controller an agent obeys, where several could claim it."""


class Allegiance:
    """The one with the latest epoch. A controller on SQLite has none, which is 0."""

    def __init__(self) -> None:
        self._latest = 0

    def accepts(self, epoch: int) -> bool:
        """And from now on, none with an earlier one."""
        self._latest = max(self._latest, epoch)
        return epoch in (0, self._latest)

    def prefers(self, epoch: int, present: int | None) -> bool:
        """`present` is the epoch of the controller that it obeys, if any."""
        return self.accepts(epoch) and (present is None or epoch > present)
