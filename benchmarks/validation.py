"""The lab against the simulator, under load. Needs root, and fails if a gap is beyond its limit.

sudo .venv/bin/python benchmarks/validation.py [--topology T] [--scheme S] [--slot SECONDS] [--delay D] [--out FOLDER]
"""

import json
from dataclasses import asdict
from itertools import product
from pathlib import Path

from lab_runs import LOADED, SCHEMES, add_delay_option, parser_for, running_lab

from quickcast_app.mininet_scripts.replay import replay
from quickcast_app.mininet_scripts.replay_plot import draw

MEAN_GAP, BYTES_GAP = 0.15, 0.05


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--topology", action="append", choices=LOADED)
    parser.add_argument("--scheme", action="append")
    parser.add_argument("--slot", type=float, help="a shorter one makes files smaller and arrivals closer")
    parser.add_argument("--out", type=Path, help="keep each run's plot, figures and logs in this folder")
    add_delay_option(parser)
    arguments = parser.parse_args()
    missed = []
    print(
        "| network | scheme | at once | simulated mean | adjusted | measured | gap | link bytes | gap | CPU |"
    )
    for name, scheme in product(arguments.topology or LOADED, arguments.scheme or SCHEMES):
        case, folder = LOADED[name], arguments.out and arguments.out / f"{name}-{scheme}"
        slot = arguments.slot or case.slot
        with running_lab(name, case.link_rate, folder, delay=arguments.delay, scheme=scheme, slot=slot):
            result = replay(case.workload(arguments.seed), slot, say=lambda _: None)
        if folder:
            draw(result, folder / "replay.png")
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
        if abs(mean_gap) > MEAN_GAP or abs(bytes_gap) > BYTES_GAP:
            missed.append(f"{scheme} on {name}")
    if missed:
        raise SystemExit(f"beyond {MEAN_GAP:.0%} in time or {BYTES_GAP:.0%} in bytes: {', '.join(missed)}")


if __name__ == "__main__":
    main()
