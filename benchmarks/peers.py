"""QuickCast against parallel TCP copies and UFTP, on GScale with ten receivers. Needs root and uftp.

sudo .venv/bin/python benchmarks/peers.py [--case C] [--contender NAME] [--set SETTING] [--delay D]

The cases are a lone link, which every contender must fill, one transfer, and the loaded workload. A peer runs
with the setting that was best for the case. --set tries another, such as reno, or "-R 2000 -r 0.1:0.05:1".
"""

from itertools import product

import lab_peers
from lab_runs import LOADED, SCHEMES, add_delay_option, parser_for, running_lab
from static_network import StaticNetwork

from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.playback import staged, wrong_copies
from quickcast_app.mininet_scripts.prediction import Outcome
from quickcast_app.mininet_scripts.replay import Figures, replay
from quickcast_app.mininet_scripts.strain import StrainGauge
from quickcast_app.simulation.workload import Request

CASE = LOADED["gscale"]
FULL = 0.88  # of a lone link's rate, as goodput. Headers take 4 to 6%
TEN = ("dc2", "dc3", "dc4", "dc5", "dc6", "dc7", "dc8", "dc9", "dc10", "dc12")
LONE = Request("lone", 0, "dc1", ("dc2",), 100)
WORKLOADS = {
    "lone": lambda seed: (LONE,),
    "one": lambda seed: (Request("one", 0, "dc1", TEN, 100),),
    "loaded": CASE.workload,
}
BEST = {
    "tcp": {"lone": "cubic", "one": "cubic", "loaded": "bbr"},
    "uftp": {
        "lone": "-R 3900 -r 0.01:0.01:1",
        "one": "-R 3900 -r 0.01:0.01:1",
        "loaded": "-C tfmcc -r 0.1:0.05:1",
    },
}


def run_scheme(scheme, workload, delay):
    with running_lab("gscale", CASE.link_rate, delay=delay, scheme=scheme, slot=CASE.slot):
        result = replay(workload, CASE.slot, say=lambda _: None)
    return result.measured, result.copies - result.verified, result.cpu


def run_peer(peer, setting, workload, delay, link_rate=CASE.link_rate, slot=CASE.slot):
    with (
        running_lab("gscale", link_rate, start_controller=False, delay=delay, unicast=True) as blueprint,
        staged(workload, slot, blueprint) as jobs,
    ):
        network, before = StaticNetwork(blueprint), Lab().link_bytes()
        with StrainGauge(Lab().status()) as gauge:
            times = getattr(lab_peers, peer)(network, jobs, setting)
        figures = Figures.of(Outcome(times, Lab().link_bytes() - before))
        return figures, sum(len(wrong_copies(job, blueprint)) for job in jobs), gauge.strain


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--case", action="append", choices=WORKLOADS)
    parser.add_argument("--contender", action="append", help="tcp, uftp or a scheme")
    parser.add_argument("--set", action="append", dest="settings", help="for the one peer that is named")
    add_delay_option(parser)
    arguments = parser.parse_args()
    contenders = arguments.contender or [*BEST, *SCHEMES]
    if arguments.settings and (len(contenders) > 1 or contenders[0] not in BEST):
        parser.error("--set needs --contender tcp or --contender uftp")
    print("| case | contender | mean | worst | link bytes | CPU |")
    for case, contender in product(arguments.case or WORKLOADS, contenders):
        workload = WORKLOADS[case](arguments.seed)
        for setting in arguments.settings or [BEST.get(contender, {}).get(case, "")]:
            figures, wrong, cpu = (
                run_peer(contender, setting, workload, arguments.delay)
                if setting
                else run_scheme(contender, workload, arguments.delay)
            )
            if not figures.mean:
                raise SystemExit(f"{contender} delivered nothing")
            goodput = LONE.volume * CASE.slot / figures.max
            notes = [f"goodput {goodput:.1%} of the link"] if case == "lone" else []
            notes += [f"{wrong} COPIES ABSENT OR WRONG"] if wrong else []
            print(
                f"| {case} | {contender} {setting} | {figures.mean:.1f} s | {figures.max:.1f} s "
                f"| {figures.link_bytes / 1e6:,.0f} MB | {cpu.busy:.0%} |",
                *notes,
                flush=True,
            )
            if not arguments.settings and (wrong or (case == "lone" and goodput < FULL)):
                raise SystemExit(f"{contender} does not work properly here, so a comparison would be unfair")


if __name__ == "__main__":
    main()
