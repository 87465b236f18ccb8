from typing import NamedTuple


class Standing(NamedTuple):
    """The active controller's place among those that share its database. With SQLite it has no epoch."""

    epoch: int = 0
    has_standby: bool | None = None  # unknown while there is `trouble`
    trouble: str | None = None  # with renewing its lease
