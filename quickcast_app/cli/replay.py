import os
import tempfile
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from quickcast_app.cli.lab_options import gather_settings, link_rate_option, set_option
from quickcast_app.cli.lists import NAMES
from quickcast_app.cli.options import DURATION, delay_option, json_option, open_topology
from quickcast_app.cli.output import counted, describe_topology, print_json, print_table, printable
from quickcast_app.cli.picture import trace_option
from quickcast_app.cli.scheme_options import FILE, events_option
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.history.files import write_history
from quickcast_app.history.format import RateHistory
from quickcast_app.mininet_scripts.handle import Lab, NoLab
from quickcast_app.mininet_scripts.launch import launch
from quickcast_app.mininet_scripts.preparation import LabOptions, check_machine, sudo_user
from quickcast_app.network.delays import Delays
from quickcast_app.network.topology import Topology
from quickcast_app.text.units import format_duration, format_size

if TYPE_CHECKING:
    from quickcast_app.mininet_scripts.replay import Replay
    from quickcast_app.simulation.events import Events
    from quickcast_app.simulation.workload import Workload


@click.command("replay")
@click.argument("path", metavar="WORKLOAD", type=FILE)
@click.option("--topology", "name", help="A name or a file.  [default: gscale]")
@link_rate_option
@delay_option
@click.option("--scheme", "schemes", type=NAMES, help="One, or several to compare.  [default: quickcast]")
@set_option
@events_option
@click.option(
    "--slot-length", type=DURATION, help="How long a slot of the workload lasts.  [default: the controller's]"
)
@click.option("--plot", type=FILE, default="replay.png", show_default=True, help="A .png, .svg or .pdf file.")
@trace_option
@json_option
def command(
    path: Path,
    name: str | None,
    link_rate: float | None,
    delay: Delays,
    schemes: tuple[str, ...] | None,
    assignments: tuple[str, ...],
    events: Path | None,
    slot_length: float | None,
    plot: Path,
    traces: tuple[Path, ...],
    as_json: bool,
) -> None:
    """Play WORKLOAD with real files, verify every copy, and compare the times with the simulator's.

    It uses the lab that is running or, if there is none, starts one for each scheme.

    \b
    Examples:
      quickcast simulate --load 1 --slots 10 --save-workload busy.csv
      quickcast lab replay busy.csv --link-rate 4M --slot-length 200ms
      quickcast lab replay busy.csv --scheme dccast,quickcast --delay geo --events faults.csv
    """
    _check_outputs(plot, traces, [path, events])
    settings = gather_settings(None, assignments)
    if schemes and "scheme" in settings:
        raise InputError("give the scheme with --scheme or with --set, not with both")
    if traces and len(schemes or ()) > 1:
        raise InputError("--trace records one run, so give one scheme")
    check_machine()
    # Imported late, so that the lab's other commands do not wait for numba.
    from quickcast_app.mininet_scripts.replay import replay
    from quickcast_app.mininet_scripts.replay_plot import draw
    from quickcast_app.planning.schemes import load_scheme

    histories: list[RateHistory] = []
    keep_rates, results = histories.append if traces else None, []
    try:
        blueprint = Lab().blueprint()
    except NoLab:
        if slot_length:
            settings.setdefault("slot", f"{slot_length}s")
        name = name or "gscale"
        folder = Path(tempfile.gettempdir(), f"quickcast-replay-{os.urandom(6).hex()}")
        options = LabOptions(name, folder, link_rate, settings, rest_port=None, temporary=True)
        topology, slot = open_topology(name, delay=delay), slot_length or options.parsed_settings().slot
        shaped = options.shape(topology)
        workload, happenings = _read(path, events, shaped, slot)
        for scheme in schemes or ():
            load_scheme(scheme)  # a mistake shows now, not after the replays before it
        for chosen in [{"scheme": scheme} for scheme in schemes or ()] or [{}]:
            _say(
                f"Starting a lab{' for ' + chosen['scheme'] if chosen else ''}: {describe_topology(shaped)}."
            )
            with launch(topology, replace(options, settings=settings | chosen)):
                results.append(replay(workload, slot, _say, happenings, keep_rates))
    else:
        if name or link_rate or delay is not None or schemes or settings:
            raise InputError(
                "a lab is running, with its own topology, links and settings. Leave out --topology, --link-rate, "
                "--delay, --scheme and --set to use it, or stop it with `quickcast lab down`"
            )
        slot = slot_length or blueprint.settings().slot
        workload, happenings = _read(path, events, blueprint.topology, slot)
        _say(f"Using the lab that is running: {describe_topology(blueprint.topology)}.")
        results.append(replay(workload, slot, _say, happenings, keep_rates))

    if as_json:
        print_json(asdict(results[0]) if len(results) == 1 else {"runs": list(map(asdict, results))})
    elif len(results) == 1:
        _print(results[0])
    else:
        _print_schemes(results)
    _write(plot, partial(draw, results))
    _say(f"The plot is in {plot}.")
    for trace in traces:
        _write(trace, partial(write_history, histories[0]))
        _say(f"The rates are in {trace}.")
    _report_trouble(results)


def _read(path: Path, events: Path | None, topology: Topology, slot: float) -> "tuple[Workload, Events]":
    from quickcast_app.simulation.events import read_events
    from quickcast_app.simulation.workload_file import note_of_extras, read_workload

    workload = read_workload(path, topology, slot)
    for note in note_of_extras(workload):
        _say(f"Note: {note}")
    return workload, read_events(events, topology, slot) if events else ()


def _write(path: Path, write: Callable[[Path], None]) -> None:
    is_ours = not os.path.lexists(path)
    write(path)
    if is_ours:
        os.lchown(path, *sudo_user())


def _report_trouble(results: "list[Replay]") -> None:
    failures = []
    for result in results:
        under = f" under {result.scheme}" if len(results) > 1 else ""
        for warning in result.warnings:
            _say(f"Warning{under}: {warning}.")
        if failed := [transfer for transfer in result.transfers if transfer.error]:
            failures.append(
                f"{counted(len(failed), 'transfer')} failed{under}. {failed[0].id}: {failed[0].error}"
            )
    if failures:
        raise QuickCastError("\n".join(map(printable, failures)))


def _check_outputs(plot: Path, traces: tuple[Path, ...], inputs: list[Path | None]) -> None:
    """Better now than after a long replay."""
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot takes a .png, .svg or .pdf file, not {plot.name!r}")
    taken = {path.resolve() for path in inputs if path}
    for path in (plot, *traces):
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice, and would be overwritten")
        taken.add(path.resolve())


def _say(text: str) -> None:
    click.echo(printable(text), err=True)


def _print(result: "Replay") -> None:
    click.echo(
        f"\n{printable(result.scheme)}: {counted(len(result.transfers), 'transfer')}, at most "
        f"{result.most_at_once:,} at once. {result.verified:,} of {counted(result.copies, 'copy', 'copies')} "
        "match the originals, byte for byte.\n"
    )
    if asked := [it for it in result.transfers if it.admitted is not None]:
        admitted, met = sum(bool(it.admitted) for it in asked), sum(bool(it.deadline_met) for it in asked)
        simulated = sum(bool(it.adjusted) for it in asked)
        click.echo(
            f"Of {counted(len(asked), 'deadline')}, {admitted:,} were admitted and {met:,} met. "
            f"The adjusted simulation, which keeps no margins, admits {simulated:,}.\n"
        )
    rows = []
    for label, field, formatted in (
        ("mean completion", "mean", format_duration),
        ("99th percentile", "p99", format_duration),
        ("worst", "max", format_duration),
        ("bytes on links", "link_bytes", format_size),
    ):
        values = [getattr(each, field) for each in (result.simulated, result.adjusted, result.measured)]
        gap = _gap(values[2], values[1])
        rows.append([label, *("-" if value is None else formatted(value) for value in values), gap])
    headers = ["", "simulated", "adjusted", "measured", "gap"]
    print_table(headers, rows, right=headers[1:])
    click.echo(
        "\nThe gap is from the adjusted simulation, which counts headers and the share kept for feedback,\n"
        f"and does not round to whole slots. The machine's processors were {result.cpu.busy:.0%} busy."
    )


def _print_schemes(results: "list[Replay]") -> None:
    first, rows = results[0], []
    click.echo(f"\n{counted(len(first.transfers), 'transfer')} under each scheme, as measured:\n")
    for result in results:
        measured, base = result.measured, first.measured.mean
        times = (measured.mean, measured.p99, measured.max, result.adjusted.mean)
        mean, p99, worst, adjusted = ("-" if time is None else format_duration(time) for time in times)
        ratio = f"{measured.mean / base:.2f}" if measured.mean and base else "-"
        figures = mean, ratio, p99, worst, format_size(measured.link_bytes), adjusted
        verified = f"{result.verified:,} of {result.copies:,}"
        rows.append([result.scheme, verified, *figures, _gap(measured.mean, result.adjusted.mean)])
    headers = [
        "scheme",
        "copies verified",
        "mean",
        "ratio",
        "p99",
        "worst",
        "on links",
        "adjusted mean",
        "gap",
    ]
    print_table(headers, rows, right=headers[1:])
    click.echo(
        "\nThe ratio is of the mean to the first row's. The gap is from the adjusted simulation, which counts\n"
        "headers and the share kept for feedback, and does not round to whole slots."
    )


def _gap(measured: float | None, adjusted: float | None) -> str:
    return f"{measured / adjusted - 1:+.1%}" if measured is not None and adjusted else "-"
