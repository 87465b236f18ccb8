from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import click

from quickcast_app.cli.options import SIZE, delay_option, json_option, open_topology, parse_receivers
from quickcast_app.cli.output import counted, draw_tree, print_json
from quickcast_app.cli.picture import plot_option, write_picture
from quickcast_app.cli.scheme_options import FACTOR_HELP, PARTITIONS_HELP, SCHEME_HELP
from quickcast_app.network.delays import Delays
from quickcast_app.network.latency import Leg, latency_of
from quickcast_app.network.topology import Topology
from quickcast_app.text.units import format_delay, format_duration, format_rate, format_size

if TYPE_CHECKING:
    from quickcast_app.planning.planner import Placement


@dataclass(frozen=True)
class _Stream:
    tree: Sequence[tuple[str, str]]
    rate: float


@dataclass(frozen=True)
class _Partition:
    sender: str
    backwards: bool
    receivers: Sequence[str]
    streams: list[_Stream]
    round_trip: float
    seconds: dict[str, float | None]  # until each receiver has it all

    @property
    def rate(self) -> float:
        return sum(stream.rate for stream in self.streams)

    def share(self, stream: _Stream) -> float:
        """The part of the bytes that go down this stream's tree."""
        return stream.rate / self.rate if self.rate else 1 / len(self.streams)


@click.command("plan", context_settings={"show_default": True})
@click.option("--topology", "topology_name", default="gscale", help="A name or a file.")
@click.option("--source", required=True, metavar="SITE", help="The host that sends.")
@click.option("--to", required=True, metavar="A,B,C", help="The receivers, or `all`.")
@click.option("--size", type=SIZE, default="1GB", help="How much to send.")
@click.option("--scheme", default="quickcast", help=f"One of {SCHEME_HELP}.")
@click.option("-n", "--partitions", default=2, help=PARTITIONS_HELP)
@click.option("--pf", "--partition-factor", "pf", default=1.1, help=FACTOR_HELP)
@delay_option
@plot_option
@json_option
def command(
    topology_name: str,
    source: str,
    to: str,
    size: int,
    scheme: str,
    partitions: int,
    pf: float,
    delay: Delays,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Show the trees and rates that a transfer would get on an idle network. Needs no controller.

    \b
    Example:
      quickcast plan --topology gscale --source dc5 --to dc1,dc2,dc9,dc12 --size 20GB --plot plan.png
    """
    topology = open_topology(topology_name, delay=delay)
    source = topology.host_named(source)
    source, receivers = topology.ends_of(source, parse_receivers(to, source, topology.names))

    # Imported late, so that --help and a mistyped site do not wait for numba.
    from quickcast_app.planning.planner import SMALLEST_STRIPE, Load, Planner, Supply
    from quickcast_app.planning.schemes import load_scheme

    planner = Planner(topology, load_scheme(scheme, partitions, pf), smallest_stripe=SMALLEST_STRIPE)
    placements = planner.place(
        Supply([source], receivers), Load(dict.fromkeys(receivers, 8.0 * size), 0), now=0
    )
    rates, planned, on_links = planner.rates(now=0), [], 0.0
    for _, group in groupby(placements, key=lambda each: each.together):
        together = _partitions(topology, list(group), rates, size)
        lanes = 1 + any(each.backwards for each in together)
        on_links += (
            size * sum(each.share(it) * len(it.tree) for each in together for it in each.streams) / lanes
        )
        planned += together

    completion = {host: seconds for it in planned for host, seconds in it.seconds.items()}
    for it in planned:
        if (
            not it.streams[0].tree and it.sender in completion
        ):  # they cannot end before the neighbour that feeds them
            for host, own in it.seconds.items():
                both = own, completion[it.sender]
                it.seconds[host] = completion[host] = (
                    None if None in both else max(filter(None, both), default=0)
                )

    headline = f"{format_size(size)} from {source} to {counted(len(receivers), 'receiver')}"
    cost = f"{counted(len(planned), 'partition')}, {format_size(on_links)} over links in all"
    if plot:
        _plot(plot, topology, source, planned, size, headline, f"{scheme} on {topology.name}: {cost}")
    if as_json:
        shown = [
            {
                "receivers": it.receivers,
                "streams": list(map(asdict, it.streams)),
                "sender": it.sender,
                "backwards": it.backwards,
            }
            for it in planned
        ]
        print_json(
            {"scheme": scheme, "source": source, "size": size, "partitions": shown, "completion": completion}
        )
        return
    click.echo(f"{headline} (*): {cost}")
    for number, partition in enumerate(planned, start=1):
        click.echo(f"\n{_title(number, partition)}: {_describe(partition)}")
        for stripe, stream in enumerate(partition.streams, start=1):
            if len(partition.streams) > 1:
                click.echo(f"\nTree {stripe}: {_describe_stripe(partition, stream, size)}")
            click.echo(draw_tree(partition.sender, stream.tree, partition.receivers, topology.names))


def _partitions(
    topology: Topology, together: list["Placement"], rates: dict[int, float], size: int
) -> list[_Partition]:
    """Takes one partition's stripes, or cascades. Times are at the present rates."""
    legs = [Leg(it.tree, [topology.site_of(host) for host in it.receivers], it.backwards) for it in together]
    latency, partitions = latency_of(topology, legs), []
    served = {it.key: set(it.receivers) for it in together}

    def seconds(host: str) -> float | None:
        own = [rates[key] * (host in hosts) for key, hosts in served.items()]
        return 8 * size / sum(own) + latency.added(own, topology.site_of(host)) if any(own) else None

    for _, group in groupby(zip(together, latency.round_trips, strict=True), lambda pair: pair[0].partition):
        stripes, trips = zip(*group, strict=True)
        streams, first = [_Stream(it.tree, rates[it.key]) for it in stripes], stripes[0]
        times = {host: seconds(host) for host in first.receivers}
        partitions.append(
            _Partition(first.sender, first.backwards, first.receivers, streams, max(trips), times)
        )
    return partitions


def _title(number: int, partition: _Partition) -> str:
    return f"Partition {number}, from {partition.sender}{' backwards' if partition.backwards else ''}"


def _describe(partition: _Partition) -> str:
    streams, rate = partition.streams, partition.rate
    extent = counted(len(streams), "tree") if len(streams) > 1 else counted(len(streams[0].tree), "link")
    if partition.round_trip:
        extent += f", a round trip of {format_delay(partition.round_trip)}"
    seconds = (
        None
        if None in partition.seconds.values()
        else max(filter(None, partition.seconds.values()), default=0)
    )
    pace = "waits" if seconds is None else f"{format_rate(rate)}, {format_duration(seconds)} at that rate"
    return f"{counted(len(partition.receivers), 'receiver')}, {extent}, {pace}"


def _describe_stripe(partition: _Partition, stream: _Stream, size: int) -> str:
    carried = format_size(size * partition.share(stream))
    return f"{counted(len(stream.tree), 'link')}, {carried} at {format_rate(stream.rate)}"


def _plot(
    path: Path,
    topology: Topology,
    source: str,
    planned: list[_Partition],
    size: int,
    title: str,
    subtitle: str,
) -> None:
    from quickcast_app.drawing.pictures import Partition, Tree, draw_plan

    drawn = []
    for number, each in enumerate(planned, start=1):
        trees = [
            Tree(stream.tree, f"Partition {number}, tree {stripe}: {_describe_stripe(each, stream, size)}")
            if len(each.streams) > 1
            else Tree(stream.tree, f"{_title(number, each)}: {_describe(each)}")
            for stripe, stream in enumerate(each.streams, start=1)
        ]
        if each.streams[0].tree or not any(it.streams[0].tree for it in planned):  # a site is one point
            sites = list(dict.fromkeys(map(topology.site_of, each.receivers)))
            drawn.append(Partition(sites, trees, topology.site_of(each.sender), each.backwards))
    write_picture(path, lambda: draw_plan(topology, topology.site_of(source), drawn, title, subtitle))
