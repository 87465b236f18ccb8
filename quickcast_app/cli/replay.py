import contextlib
import os
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from quickcast_app.cli.lab_options import gather_settings, link_rate_option, scheme_option, set_option
from quickcast_app.cli.options import DURATION, json_option, open_topology
from quickcast_app.cli.output import counted, describe_topology, print_json, print_table, printable
from quickcast_app.cli.scheme_options import FILE
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.mininet_scripts.handle import Lab, NoLab
from quickcast_app.mininet_scripts.launch import launch
from quickcast_app.mininet_scripts.preparation import LabOptions, check_machine, sudo_user
from quickcast_app.text.units import format_duration, format_size

if TYPE_CHECKING:
    from quickcast_app.mininet_scripts.replay import Replay


@click.command("replay")
@click.argument("path", metavar="WORKLOAD", type=FILE)
@click.option("--topology", "name", help="A name or a file.  [default: gscale]")
@link_rate_option
@scheme_option
@set_option
@click.option(
    "--slot-length", type=DURATION, help="How long a slot of the workload lasts.  [default: the controller's]"
)
@click.option("--plot", type=FILE, default="replay.png", show_default=True, help="A .png, .svg or .pdf file.")
@json_option
def command(
    path: Path,
    name: str | None,
    link_rate: float | None,
    scheme: str | None,
    assignments: tuple[str, ...],
    slot_length: float | None,
    plot: Path,
    as_json: bool,
) -> None:
    """Play WORKLOAD with real files, verify every copy, and compare the times with the simulator's.

    It uses the lab that is running or, if there is none, starts one for the occasion.

    \b
    Example:
      quickcast simulate --load 1 --slots 10 --save-workload busy.csv
      quickcast lab replay busy.csv --link-rate 4M --slot-length 200ms
    """
    _check_plot(plot)
    check_machine()
    # Imported late, so that the lab's other commands do not wait for numba.
    from quickcast_app.mininet_scripts.replay import replay
    from quickcast_app.mininet_scripts.replay_plot import draw
    from quickcast_app.simulation.workload_file import read_workload

    settings = gather_settings(scheme, assignments)
    with contextlib.ExitStack() as stack:
        try:
            blueprint = Lab().blueprint()
        except NoLab:
            if slot_length:
                settings.setdefault("slot", f"{slot_length}s")
            name = name or "gscale"
            folder = Path(tempfile.gettempdir(), f"quickcast-replay-{os.urandom(6).hex()}")
            options = LabOptions(name, folder, link_rate, settings, rest_port=None, temporary=True)
            topology, slot = open_topology(name), slot_length or options.parsed_settings().slot
            shaped = options.shape(topology)
            workload = read_workload(path, shaped, slot)
            _say(f"Starting a lab: {describe_topology(shaped)}.")
            stack.enter_context(launch(topology, options))
        else:
            if name or link_rate or settings:
                raise InputError(
                    "a lab is running, with its own topology, link rate and settings. Leave out --topology, "
                    "--link-rate, --scheme and --set to use it, or stop it with `quickcast lab down`"
                )
            slot = slot_length or blueprint.settings().slot
            workload = read_workload(path, blueprint.topology, slot)
            _say(f"Using the lab that is running: {describe_topology(blueprint.topology)}.")
        result = replay(workload, slot, _say)
    if as_json:
        print_json(asdict(result))
    else:
        _print(result)
    is_ours = not os.path.lexists(plot)
    draw(result, plot)
    if is_ours:
        os.lchown(plot, *sudo_user())
    _say(f"The plot is in {plot}.")
    for warning in result.warnings:
        _say(f"Warning: {warning}.")
    if failed := [transfer for transfer in result.transfers if transfer.error]:
        first = failed[0]
        raise QuickCastError(
            printable(f"{counted(len(failed), 'transfer')} failed. {first.id}: {first.error}")
        )


def _check_plot(plot: Path) -> None:
    """Better now than after a long replay."""
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot takes a .png, .svg or .pdf file, not {plot.name!r}")
    if not plot.parent.is_dir():
        raise InputError(f"cannot write {plot}: there is no folder {plot.parent}")


def _say(text: str) -> None:
    click.echo(printable(text), err=True)


def _print(result: "Replay") -> None:
    click.echo(
        f"\n{printable(result.scheme)}: {counted(len(result.transfers), 'transfer')}, at most "
        f"{result.most_at_once:,} at once. {result.verified:,} of {counted(result.copies, 'copy', 'copies')} "
        "match the originals, byte for byte.\n"
    )
    rows = []
    for label, field, formatted in (
        ("mean completion", "mean", format_duration),
        ("99th percentile", "p99", format_duration),
        ("worst", "max", format_duration),
        ("bytes on links", "link_bytes", format_size),
    ):
        values = [getattr(each, field) for each in (result.simulated, result.adjusted, result.measured)]
        gap = "-" if values[2] is None else f"{values[2] / values[1] - 1:+.1%}"
        rows.append([label, *("-" if value is None else formatted(value) for value in values), gap])
    headers = ["", "simulated", "adjusted", "measured", "gap"]
    print_table(headers, rows, right=headers[1:])
    click.echo(
        "\nThe gap is from the adjusted simulation, which counts headers and the share kept for feedback,\n"
        f"and does not round to whole slots. The machine's processors were {result.cpu.busy:.0%} busy."
    )
