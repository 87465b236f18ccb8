"""The lab against the simulator, under load. Needs root, and fails if a gap is beyond its limit.

sudo .venv/bin/python benchmarks/validation.py [--case C] [--scheme S] [--slot SECONDS] [--delay D] [--out FOLDER]
"""

import json
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path

from lab_runs import LOADED, SCHEMES, add_delay_option, parser_for, running_lab

from quickcast_app.mininet_scripts.replay import replay
from quickcast_app.mininet_scripts.replay_plot import draw
from quickcast_app.simulation.events import Event

BYTES_GAP = 0.05


@dataclass(frozen=True)
class Case:
    topology: str
    mean_gap: float
    events: tuple[Event, ...] = ()


# All transfers have arrived by then. The link's failure slows every scheme by more than the limit, so a simulator
# that ignored it would fail, and its repair comes in time for plans to move back.
FAILURE = Event(80, "down", "dc1", "dc3"), Event(280, "up", "dc1", "dc3")
CASES = {
    "gscale": Case("gscale", 0.07),
    "gscale-failure": Case("gscale", 0.07, FAILURE),
    "cogent": Case("cogent", 0.15),
}


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--case", "--topology", action="append", choices=CASES)
    parser.add_argument("--scheme", action="append")
    parser.add_argument("--slot", type=float, help="a shorter one makes files smaller and arrivals closer")
    parser.add_argument("--out", type=Path, help="keep each run's plot, figures and logs in this folder")
    add_delay_option(parser)
    arguments = parser.parse_args()
    missed = []
    print(
        "| network | scheme | at once | simulated mean | adjusted | measured | gap | link bytes | gap | CPU |"
    )
    for name, scheme in product(arguments.case or CASES, arguments.scheme or SCHEMES):
        case, folder = CASES[name], arguments.out and arguments.out / f"{name}-{scheme}"
        loaded = LOADED[case.topology]
        slot = arguments.slot or loaded.slot
        with running_lab(
            case.topology, loaded.link_rate, folder, delay=arguments.delay, scheme=scheme, slot=slot
        ):
            result = replay(loaded.workload(arguments.seed), slot, lambda _: None, case.events)
        if folder:
            draw([result], folder / "replay.png")
            (folder / "replay.json").write_text(json.dumps(asdict(result)))
        if result.verified != result.copies:
            raise SystemExit(f"{name}, {scheme}: {[each.error for each in result.transfers if each.error]}")
        measured, adjusted = result.measured, result.adjusted
        mean_gap, bytes_gap = measured.mean / adjusted.mean - 1, measured.link_bytes / adjusted.link_bytes - 1
        print(
            f"| {name} | {scheme} | {result.most_at_once} | {result.simulated.mean:.1f} s | {adjusted.mean:.1f} s "
            f"| {measured.mean:.1f} s | {mean_gap:+.1%} | {measured.link_bytes / 1e6:,.0f} MB | {bytes_gap:+.1%} "
            f"| {result.cpu.busy:.0%} |",
            *result.warnings,
            flush=True,
        )
        if abs(mean_gap) > case.mean_gap or abs(bytes_gap) > BYTES_GAP:
            missed.append(f"{scheme} on {name} ({case.mean_gap:.0%})")
    if missed:
        raise SystemExit(f"beyond its limit in time, or {BYTES_GAP:.0%} in bytes: {', '.join(missed)}")


if __name__ == "__main__":
    main()
