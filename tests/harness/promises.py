"""Makes a user's requests, and holds the controller to every answer that it has given."""

from dataclasses import dataclass, field

from quickcast_app.api.schemas import ENDED
from tests.harness.controller import REFUSALS
from tests.harness.invariants import require


@dataclass
class _Promised:
    priority: float
    deadline: float | None
    admitted: bool = False  # it has been shown so
    paused: bool = False
    cancelled: bool = False
    done: set = field(default_factory=set)  # the receivers that have been shown so


class Promises:
    """A request that is refused changes nothing here, so it must have changed nothing there."""

    def __init__(self, world):
        self.database_was_full = False
        self._world = world
        self._transfers = {}
        self._links = {}

    def submit(self, source, receivers, **request):
        """None if it is refused."""
        try:
            transfer = self._world.submit(source, " ".join(receivers), **request)
        except REFUSALS:
            return None
        self._transfers[transfer.id] = _Promised(request.get("priority", 1), request.get("deadline"))
        return transfer

    def cancel(self, transfer):
        if _accepted(self._world.cancel, transfer):
            self._transfers[transfer.id].cancelled = True

    def set_paused(self, transfer, paused):
        if _accepted(self._world.pause if paused else self._world.resume, transfer):
            self._transfers[transfer.id].paused = paused

    def set_priority(self, transfer, priority):
        if _accepted(self._world.set_priority, transfer, priority):
            self._transfers[transfer.id].priority = priority

    def set_deadline(self, transfer, deadline, max_rate):
        if _accepted(self._world.change, transfer, deadline=deadline, max_rate=max_rate):
            promised = self._transfers[transfer.id]
            promised.deadline, promised.admitted = deadline, promised.admitted and bool(deadline)

    def change_link(self, a, b, drained, capacity):
        """With no capacity, the link has the file's."""
        ends = frozenset((a, b))
        self._links.setdefault(ends, (False, None))
        if _accepted(self._world.change_link, a, b, drained=drained, capacity=capacity):
            self._links[ends] = drained, capacity

    def paused(self, transfer):
        return self._transfers[transfer.id].paused

    def changed_links(self):
        return sorted(sorted(ends) for ends, change in self._links.items() if change != (False, None))

    def capacity(self, a, b):
        """None while it is the file's."""
        return self._links.get(frozenset((a, b)), (False, None))[1]

    def check(self, views):
        shown = [view.id for view in views]
        require(shown == list(self._transfers), "exactly the accepted transfers exist", shown)
        invariant = "a full database undoes nothing" if self.database_was_full else "nothing is undone"
        for view in views:
            promised = self._transfers[view.id]
            done = {receiver.site for receiver in view.receivers if receiver.state == "done"}
            kept = (
                view.priority == promised.priority
                and (view.state == "cancelled") == promised.cancelled
                and (view.state in ENDED or (view.state == "paused") == promised.paused)
                and done >= promised.done
                and view.deadline == promised.deadline
                and (view.admitted or not promised.admitted)
            )
            require(kept, invariant, (promised, view))
            promised.done, promised.admitted = done, bool(view.admitted)
            late = view.admitted and self._world.now > view.deadline + 1 and not view.at_risk
            sending = view.state not in ENDED and view.reason != "waiting for the database"
            require(not (late and sending), "a late promise is at risk", view)
        for link in self._world.controller.network().links if self._links else ():
            drained, capacity = self._links.get(frozenset((link.source, link.target)), (False, None))
            kept = (link.drained, link.capacity if link.changed else None) == (drained, capacity)
            require(kept, "a link's change lasts", link)


def _accepted(request, *arguments, **options):
    try:
        request(*arguments, **options)
    except REFUSALS:
        return False
    return True
