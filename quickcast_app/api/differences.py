"""Puts into words how one stream's entries in one switch differ from the plan."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from quickcast_app.openflow.comparison import Comparison
from quickcast_app.openflow.entries import Buckets, Flow, Target
from quickcast_app.settings import Settings

PortName = Callable[[int], str]


def differences(found: Comparison, settings: Settings, port_name: PortName) -> list[str]:
    held_groups, held_flows = found.held_groups or {}, found.held_flows or {}
    return [
        *(
            f"group {number} {fault}"
            for number, planned in found.planned_groups.items()
            for fault in _in_group(planned, held_groups.get(number), port_name)
        ),
        *_in_flows(found.planned_flows, held_flows, settings, port_name),
    ]


def _in_group(planned: Buckets, held: Buckets | None, port_name: PortName) -> Iterator[str]:
    if held is None:
        yield "is missing"
    elif not held:
        yield "is not of type ALL, or has no buckets"
    else:
        # The order of the buckets changes nothing that a packet meets.
        for target in Counter(planned) - Counter(held):
            yield f"does not copy to {_name(target, port_name)}"
        for target in Counter(held) - Counter(planned):
            if target[0] == "other":
                yield "has a bucket with other actions than one output"
            else:
                yield f"copies to {_name(target, port_name)} {'more than once' if target in planned else 'too'}"


def _in_flows(
    planned: list[Flow], held: Iterable[Flow], settings: Settings, port_name: PortName
) -> Iterator[str]:
    extra = [flow for flow in held if flow not in planned]
    for flow in [flow for flow in planned if flow not in held]:
        which = "the data flow" if flow.udp_port == settings.data_port else "the feedback flow"
        if edited := next((each for each in extra if each._replace(target=flow.target) == flow), None):
            extra.remove(edited)
            yield f"{which} leads to {_name(edited.target, port_name)}, not to {_name(flow.target, port_name)}"
        else:
            yield f"{which} is missing"
    for flow in extra:
        place = f"in table {flow.table} at priority {flow.priority}"
        yield f"a flow that is not in the plan, {place}, leads to {_name(flow.target, port_name)}"


def _name(target: Target, port_name: PortName) -> str:
    kind, number = target
    return port_name(number) if kind == "port" else f"group {number}" if kind == "group" else "other actions"
