"""Two controllers on one database. The one that is deposed does its worst: it wakes, and never asks who leads."""

from functools import partial
from types import SimpleNamespace

from quickcast_app.control.standing import Standing
from quickcast_app.openflow.roles import Roles
from quickcast_app.storage.store import StoreError
from tests.harness.clock import Pipe
from tests.harness.controller import Controller
from tests.harness.world import World


def claim(database):
    """An epoch, and a store that it fences. This models what a database with an `election` really does."""
    if election := getattr(database, "election", None):
        epoch = election.claim(election.look())
        return epoch, election.store(epoch)
    epoch = database.epoch = getattr(database, "epoch", 0) + 1

    def write(rows):
        if database.epoch != epoch:
            raise StoreError("another controller has taken over the database")
        database.store.write(rows)

    return epoch, SimpleNamespace(load=database.store.load, write=write)


class PairedController(Controller):
    """Stands in for service/pair.py too."""

    def start(self):
        (self.epoch, self._fenced), self.roles, self._ports = claim(self._database), Roles(), {}
        self.roles.lead(self.epoch, self._granted)
        super().start()
        self._engineer.standing = Standing(self.epoch)

    def twin(self, to_switch):
        """It takes this one's place in the world, and this one talks to switches by `to_switch` from now on."""
        parts = self._settings, self._topology, self._discover, self._scheme, self._database, self._to_switch
        twin, self._to_switch = PairedController(self._clock, self._tick, *parts), to_switch
        twin.found_dead, self.found_dead = self.found_dead, set()
        return twin

    def switch_connected(self, datapath, ports, auxiliary=False):
        self._ports[datapath] = {port.port_no: port for port in ports}
        self._post(self.roles.connected, datapath)

    def switch_disconnected(self, datapath):
        self._post(self.roles.disconnected, datapath)
        super().switch_disconnected(datapath)

    def port_changed(self, status):
        self._ports[status.datapath][status.desc.port_no] = status.desc
        super().port_changed(status)

    def _store(self):
        return self._fenced

    def _granted(self, datapath, granted):
        if granted:
            self._switches.connected(datapath, self._ports[datapath].values())
        else:
            self._switches.disconnected(datapath)

    def _take_replies(self, replies):
        for reply in replies:
            if not self.roles.takes(reply):
                self._switches.replied(reply)

    def _turn(self):
        super()._turn()
        for datapath, data in [] if self._stalled else self.roles.outgoing():
            self._to_switch(datapath, data)


class PairedWorld(World):
    kind_of_controller = PairedController
    deposed = None

    def take_over(self, connect=True, noticed=True):
        """Freezes the controller, and makes the other active. With `noticed`, the first sees its agents leave."""
        self.kill_deposed()
        self.deposed = old = self.controller
        old.set_stalled(True)
        self._old_connections = {self.switches[site]: it.down for site, it in self.switch_links.items()}
        for site, link in list(self.agent_links.items()):
            self._close_agent_link(site)
            link.send = lambda _: None
            if noticed:
                old.heard(link, None)
        for site in list(self.switch_links):
            self._close_switch_link(site)
        self.controller = old.twin(self._from_deposed)
        self.controller.start()
        for site in self.topology.sites if connect else ():
            self._open_switch_link(site)
            for host in self.topology.hosts_at[site]:
                self._open_agent_link(host)
        self.clock.settle()

    def wake_deposed(self, redial=()):
        """The switches at `redial` have given up on it meanwhile, and come back on connections with no role."""
        for switch in filter(self._old_connections.__contains__, map(self.switches.get, redial)):
            self._old_connections[switch] = object()
            self.deposed.switch_disconnected(switch)
            self.deposed.switch_connected(switch, self.deposed._ports[switch].values())
        self.deposed.set_stalled(False)
        self.clock.settle()

    def kill_deposed(self):
        if self.deposed:
            self.deposed.kill()

    def _from_deposed(self, switch, data):
        if (connection := self._old_connections.get(switch)) and not switch.stalled:
            Pipe(self.clock, self.lag, partial(self._answer_deposed, self.deposed, switch, connection)).send(
                data
            )

    def _answer_deposed(self, old, switch, connection, data):
        if old.running:
            kept, switch.inbox, switch.speaker = switch.inbox, [], connection
            switch.take(data)
            old.replied(switch.replies())
            switch.inbox = kept
            switch.sent_out.clear()

    def _open_switch_link(self, site):
        """A datapath here stands for all of a switch's connections, so the end of the last must be told."""
        if site in self.switch_links:
            self.controller.switch_disconnected(self.switches[site])
        super()._open_switch_link(site)

    def _switch_takes(self, site, data):
        self.switches[site].speaker = (link := self.switch_links.get(site)) and link.down
        super()._switch_takes(site, data)
