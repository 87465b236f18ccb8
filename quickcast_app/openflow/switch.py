"""One switch: the entries that it should hold, and its connection when it has one."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec

from quickcast_app.control.events import Confirmed, Event, Mended, PortUse, Rejected, SwitchState
from quickcast_app.control.model import Hop, Route
from quickcast_app.openflow import entries, rules
from quickcast_app.openflow.audit import Holdings
from quickcast_app.openflow.connection import Batch, Connection
from quickcast_app.openflow.counters import PortMeter
from quickcast_app.openflow.entries import Buckets, Flow
from quickcast_app.openflow.ports import Ports
from quickcast_app.openflow.rules import Request
from quickcast_app.settings import Settings

_STREAMS_PER_SLICE = 32  # parsing many more flows at once would hold up the loop
_MOST_CHORES = 4
_HARDWARE_COUNTER_AGE = 20.0  # some refresh them no more often


class _Wanted(msgspec.Struct, gc=False):
    """There are hundreds of thousands of these, and none is in a cycle."""

    route: Route
    hop: Hop
    unanswered: bool = False
    refused_groups: tuple[int, ...] = ()  # someone else's, or never made
    then_removed: Callable[[], None] | None = None  # set if it was to go while unanswered


class Switch:
    def __init__(self, datapath_id: int, settings: Settings, emit: Callable[[Event], None]) -> None:
        self.datapath_id = datapath_id
        self.connection: Connection | None = None
        self.state = SwitchState(datapath_id, None)
        self.instruction = rules.APPLY_ACTIONS  # for our flows, until it refuses that
        self._is_open_vswitch = False
        self._ports = Ports()
        self._others_flows = 0  # that it counts and lists with ours, if it ignores cookies
        self._checks_unanswered = 0
        self._chores_unanswered = 0
        self._meter = PortMeter()
        self._slice = 0
        self._wanted: dict[int, _Wanted] = {}
        self._settings, self._emit = settings, emit

    def connect(self, connection: Connection, ports: list[Any]) -> None:
        self.connection, self.instruction, self._is_open_vswitch = connection, rules.APPLY_ACTIONS, False
        self._ports.replace(ports)
        name = "".join(it.name.decode(errors="replace") for it in ports if it.port_no == rules.LOCAL_PORT)
        self._change(name=name, live_ports=self._ports.working(self._is_open_vswitch))
        connection.request([rules.DESCRIBE_SWITCH], self._described)
        self._audit()

    def disconnect(self) -> None:
        connection, self.connection = self.connection, None
        self._change(live_ports=None, ready=False)
        self._meter = PortMeter()
        if connection:
            connection.close()

    def set_port(self, port: Any, deleted: bool) -> None:
        if deleted:
            self._ports.delete(port.port_no)
        else:
            self._ports.update(port)
        self._change(live_ports=self._ports.working(self._is_open_vswitch))

    def install(self, route: Route, hop: Hop) -> None:
        """Without a connection, the audit that opens the next one does it."""
        wanted = self._wanted[route.stream] = _Wanted(route, hop)
        if not self.connection:
            return
        chain = entries.groups(route, hop, self._settings)
        # A switch refuses an entry that leads to a group which is not there yet.
        groups = rules.in_order(
            rules.set_group(number, buckets) for number, buckets in reversed(chain.items())
        )
        self._send_entries(wanted, groups)

    def remove(self, route: Route, removed: Callable[[], None]) -> None:
        if not (wanted := self._wanted.get(route.stream)):
            removed()
            return
        if wanted.unanswered:
            wanted.then_removed = removed  # only the answer tells whether the groups there are ours
            return
        del self._wanted[route.stream]
        if not self.connection:
            removed()  # it is audited when it comes back, before anything is installed in it
            return
        chain = entries.groups(route, wanted.hop, self._settings)
        groups = [rules.delete_group(number) for number in chain if number not in wanted.refused_groups]
        flows = [
            rules.delete_flow(route.stream, it) for it in entries.flows(route, wanted.hop, self._settings)
        ]
        requests = [*flows, *rules.in_order(groups[:-1]), *groups[-1:]]
        self.connection.gather(requests, lambda _: removed())

    def planned(self, stream: int) -> tuple[dict[int, Buckets], list[Flow]]:
        """The groups and flows that it should hold for the stream."""
        if not (wanted := self._wanted.get(stream)):
            return {}, []
        arguments = wanted.route, wanted.hop, self._settings
        return entries.groups(*arguments), entries.flows(*arguments)

    def ours(self, listing: list[Any]) -> dict[int, list[Any]]:
        """The listed flows that are ours, by stream. No switch is trusted to have left the others out."""
        found, without_cookie = defaultdict(list), []
        for flow in listing:
            if (stream := rules.stream_of(flow)) is not None:
                found[stream].append(flow)
            elif not flow.cookie:
                without_cookie.append(flow)
        if without_cookie:  # a switch that keeps none; only a flow just as we wrote it can be told for ours
            streams = {flow: stream for stream in self._wanted for flow in self.planned(stream)[1]}
            for flow in without_cookie:
                if (stream := streams.get(rules.read_flow(flow))) is not None:
                    found[stream].append(flow)
        return dict(found)

    def falls_back(self, instruction: int, batch: Batch) -> bool:
        """Whether the batch's flows, which had this instruction, are worth sending again with the other."""
        errors = batch.errors.values()
        if instruction != rules.APPLY_ACTIONS or batch.lost or not any(map(_is_bad_instruction, errors)):
            return False
        self.instruction = rules.WRITE_ACTIONS
        return all(map(_is_bad_instruction, errors))

    def send_unless_behind(
        self, requests: list[Request], then: Callable[[Batch], None] | None = None
    ) -> None:
        """For what is sent again and again, which must not pile up for a switch that has stopped reading."""

        def answered(batch: Batch) -> None:
            self._chores_unanswered -= 1
            if then:
                then(batch)

        if self.connection and self._chores_unanswered < _MOST_CHORES:
            self._chores_unanswered += 1
            self.connection.request(requests, answered)

    def read_port_counters(self, clock: Callable[[], float]) -> None:
        asked = clock()

        def answered(batch: Batch) -> None:
            if not batch.lost:
                ports = self._meter.take(
                    batch.answer(rules.COUNT_PORTS), asked, clock(), self.state.counter_age
                )
                self._emit(PortUse(self.datapath_id, ports))

        self.send_unless_behind([rules.COUNT_PORTS], answered)

    def check_count(self) -> None:
        """A quick check, since deleting a group deletes its flow too. A wrong count leads to a full audit."""
        if self.state.ready and self._checks_unanswered <= 1:
            self._check([rules.COUNT_FLOWS], partial(self._counted, 2 * len(self._wanted)))

    def audit_next_slice(self) -> float:
        """Audits some of its streams, the next ones next time. Returns the cost, in streams."""
        if not self.state.ready or self._checks_unanswered > 1:
            return 0
        mask = (1 << (len(self._wanted) // _STREAMS_PER_SLICE).bit_length()) - 1
        self._slice += 1
        self._audit(self._slice & mask, mask)
        return 1 + len(self._wanted) * (1 / (mask + 1) + (0 if self._slice & mask else 0.5))

    def _change(self, **changes: Any) -> None:
        if (state := self.state._replace(**changes)) != self.state:
            self.state = state
            self._emit(state)

    def _described(self, batch: Batch) -> None:
        if batch.lost:
            return
        self._is_open_vswitch = any(
            it.hw_desc == b"Open vSwitch" for it in batch.answer(rules.DESCRIBE_SWITCH)
        )
        age = self._settings.counter_age or (0.0 if self._is_open_vswitch else _HARDWARE_COUNTER_AGE)
        self._change(counter_age=age, live_ports=self._ports.working(self._is_open_vswitch))

    def _send_entries(self, wanted: _Wanted, groups: list[Request]) -> None:
        assert self.connection
        planned = entries.flows(wanted.route, wanted.hop, self._settings)
        flows = [rules.add_flow(wanted.route.stream, flow, self.instruction) for flow in planned]
        wanted.unanswered = True
        self.connection.gather(groups + flows, partial(self._installed, wanted, self.instruction))

    def _check(self, requests: list[Request], then: Callable[[Batch], None]) -> None:
        def answered(batch: Batch) -> None:
            self._checks_unanswered -= 1
            if not batch.lost:
                then(batch)

        assert self.connection
        self._checks_unanswered += 1
        self.connection.request(requests, answered)

    def _counted(self, expected: int, batch: Batch) -> None:
        if any(
            total.flow_count != expected + self._others_flows for total in batch.answer(rules.COUNT_FLOWS)
        ):
            self._audit()

    def _audit(self, low_bits: int = 0, mask: int = 0) -> None:
        """Groups can only be listed all at once, so that goes with the first slice of the flows."""
        about_groups = [] if low_bits else [rules.DESCRIBE_GROUPS, rules.LIST_GROUPS]
        requests = [*about_groups, rules.list_flows(low_bits, mask)]
        self._check(requests, partial(self._audited, low_bits, mask, dict(self._wanted)))

    def _audited(self, low_bits: int, mask: int, asked: dict[int, _Wanted], batch: Batch) -> None:
        """`asked` is what was wanted when the switch was asked. Its answer cannot show anything newer."""
        assert self.connection
        listing = rules.list_flows(low_bits, mask)
        groups = None if low_bits or rules.LIST_GROUPS in batch.errors else batch.answer(rules.LIST_GROUPS)
        flows = self.ours(batch.answer(listing))
        self._others_flows = len(batch.answer(listing)) - sum(map(len, flows.values()))
        holdings = Holdings(self._settings, groups, flows, self.connection.datapath.ofproto_parser)
        for features in batch.answer(rules.DESCRIBE_GROUPS):
            room = max(0, features.max_groups[rules.OFPGT_ALL] - holdings.others_groups)
            can_chain = features.capabilities & self.connection.datapath.ofproto.OFPGFC_CHAINING
            self._change(room=room, can_chain=bool(can_chain))
        known = asked | self._wanted
        removals = holdings.removals(
            known, (number for each in known.values() for number in each.route.group_ids)
        )
        if removals or not self.state.ready:
            self.connection.request(removals, self._swept)
        mended = 0
        for stream, wanted in asked.items():
            flows_listed = stream & mask == low_bits and listing not in batch.errors
            comparable = (
                (flows_listed or groups is not None) and stream in self._wanted and not wanted.refused_groups
            )
            if comparable and (
                repairs := holdings.repairs(wanted.route, wanted.hop, flows_listed, self.instruction)
            ):
                if low_bits:
                    self._audit()  # its groups may be gone too
                    return
                self.connection.request(repairs, partial(self._repaired, wanted, self.instruction))
                mended += 1
        if mended:
            self._emit(Mended(self.datapath_id, mended))

    def _swept(self, batch: Batch) -> None:
        if not batch.lost:
            self._change(ready=True)

    def _installed(self, wanted: _Wanted, instruction: int, batch: Batch) -> None:
        wanted.unanswered = False
        wanted.refused_groups = tuple(
            request.group_id for request in batch.errors if request.group_id is not None
        )
        if wanted.then_removed:
            self.remove(wanted.route, wanted.then_removed)
        elif self.falls_back(instruction, batch):
            self._send_entries(wanted, [])
        elif batch.errors:
            self._reject(wanted, *next(iter(batch.errors.items())))
        elif not batch.lost:
            self._emit(Confirmed(wanted.route.stream, wanted.hop.switch))

    def _repaired(self, wanted: _Wanted, instruction: int, batch: Batch) -> None:
        first_refusal = self.instruction == instruction
        if self.falls_back(instruction, batch):
            if first_refusal:
                self._audit()
            return
        # Two audits can find the same gap, and the second then adds a group that is there.
        for request, error in batch.errors.items():
            if "GROUP_EXISTS" not in error:
                self._reject(wanted, request, error)

    def _reject(self, wanted: _Wanted, request: Request, error: str) -> None:
        what = "a flow" if request.group_id is None else "the group"
        cause = f"the switch at {wanted.hop.switch} rejected {what}: {explain(error, self._settings)}"
        self._emit(Rejected(wanted.route.stream, cause))


def explain(error: str, settings: Settings) -> str:
    if _is_bad_instruction(error):
        return (
            f"{error}. Its table {settings.table} takes no actions, so the controller needs another `table`"
        )
    return error


def _is_bad_instruction(error: str) -> bool:
    return error.startswith("OFPBIC_")
