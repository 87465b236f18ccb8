"""A test's handle on a transfer."""

from typing import NamedTuple

from quickcast_app.api.schemas import ENDED


class Stream(NamedTuple):
    """Equal to another while it is the same stream, whatever its rate."""

    address: str
    group_id: int
    tree: tuple
    receivers: tuple


class Transfer:
    """Its attributes are those that REST would show now, of whichever controller is running."""

    def __init__(self, world, transfer_id):
        self.id = transfer_id
        self._world = world

    def __getattr__(self, name):
        return getattr(self.view, name)

    @property
    def view(self):
        return self._world.controller.transfer(self.id)

    @property
    def ended(self):
        return self.view.state in ENDED

    @property
    def streams(self):
        """Those that still have a receiver to serve."""
        view = self.view
        unfinished = {receiver.site for receiver in view.receivers if receiver.state not in ENDED}
        return [
            Stream(stream.address, stream.group_id, tuple(stream.tree), tuple(partition.receivers))
            for partition in view.partitions
            if unfinished.intersection(partition.receivers)
            for stream in partition.streams
        ]

    @property
    def arcs(self):
        return {arc for stream in self.streams for arc in stream.tree}

    @property
    def rate(self):
        """The sum of the rates that its sender has been given."""
        return sum(rate for stream, rate in self._world.allotments() if stream.transfer == self.id)

    def receiver(self, site):
        return next(receiver for receiver in self.view.receivers if receiver.site == site)
