"""A cable that other traffic shares with ours, through one first-in, first-out queue."""

from tests.harness.network import Cable, wire_size

STEP, QUEUE_SECONDS = 1 / 64, 0.2


class SharedCable(Cable):
    """Others offer `other` bit/s, as a fluid. Its switch's port counts what leaves the queue."""

    def __init__(self, world, a, b, capacity):
        super().__init__()
        self.other = 0.0
        self.others_offered = self.others_lost = 0.0  # bits
        self._capacity, self._clock = capacity, world.clock
        self._switch, self._port = world.switches[a], world.wiring[a].ports[b]
        self._queued = self._ours = self._refused_share = 0.0
        world.cables[a, b] = self
        world.network.rewire()
        self._step()

    def carry(self, datagrams, now, pick):
        self._switch.sent_bytes[self._port] -= wire_size(datagrams)
        self._ours += 8 * wire_size(datagrams)
        return super().carry([each for each in datagrams if pick.random() >= self._refused_share], now, pick)

    def _step(self):
        theirs = self.other * STEP
        offered, self._ours = self._ours + theirs, 0.0
        sent = min(self._queued + offered, self._capacity * STEP)
        refused = max(0.0, self._queued + offered - sent - self._capacity * QUEUE_SECONDS)
        self._queued += offered - sent - refused
        self._refused_share = refused and refused / offered
        self.others_offered += theirs
        self.others_lost += theirs * self._refused_share
        self._switch.sent_bytes[self._port] += round(sent / 8)
        self._clock.call_at(self._clock.time() + STEP, self._step)
