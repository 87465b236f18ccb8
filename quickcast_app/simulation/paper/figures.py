"""The experiments of Noormohammadpour et al., "QuickCast", INFOCOM 2018, and the numbers that it reports.

The paper gives a run's length only for its count of group entries: 2,000 slots at λ = 1. Lighter loads run
long enough to see about as many transfers. "Tail" is read as the maximum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Topology
from quickcast_app.simulation.paper import reasons
from quickcast_app.simulation.paper.lower_bound import FewestEdges
from quickcast_app.simulation.paper.measures import ABOVE_1, BELOW_1, Claim, Extreme, Figure, Point, Setting
from quickcast_app.simulation.random_topology import RandomTopology
from quickcast_app.simulation.sizes import DISTRIBUTIONS
from quickcast_app.simulation.workload import Traffic

_SLOTS = {1: 2000, 0.1: 20_000, 0.01: 100_000}
_SYNTHETIC = ("exponential", "pareto")
_REAL = {"GScale": "hadoop", "Cogent": "cache-follower"}
_TIMES = {"mean": "mean", "tail": "max"}


@dataclass(frozen=True)
class Scope:
    quick: bool = False
    own_schemes: Sequence[str] = ()  # the user's, which join the comparisons of completion time

    @property
    def length(self) -> float:
        return 0.2 if self.quick else 1

    def beside(self, *schemes: str) -> list[str]:
        return list(dict.fromkeys([*schemes, *self.own_schemes]))


@cache
def _topology(name: str) -> Topology | RandomTopology:
    return RandomTopology.named(name) or load_topology(name)


def _setting(topology: str, sizes: str, load: float = 1, receivers: int = 10, length: float = 1) -> Setting:
    return Setting(_topology(topology), Traffic(sizes, load, round(_SLOTS[load] * length), receivers))


def _figure_2(scope: Scope) -> Figure:
    cases = {
        (sizes, count): _setting("Random", sizes, receivers=count, length=scope.length)
        for sizes, count in product(_SYNTHETIC, (10, 20))
    }
    points = [
        Point(
            f"{time} / dccast's", f"{sizes} sizes", scheme, str(count), case.ratio(scheme, "dccast", metric)
        )
        for time, metric in _TIMES.items()
        for (sizes, count), case in cases.items()
        for scheme in scope.beside("dccast", "dccast-2cl")
    ]
    means = Extreme(min, (case.ratio("dccast-2cl", "dccast", "mean") for case in cases.values()))
    bandwidths = Extreme(max, (case.ratio("dccast-2cl", "dccast", "bandwidth") for case in cases.values()))
    claims = [
        Claim("dccast-2cl / dccast: mean, best case", 0.5, means, reasons.RANDOM_UNSTATED),
        Claim("dccast-2cl / dccast: bandwidth, worst case", 1.06, bandwidths, reasons.RANDOM_UNSTATED),
    ]
    return Figure("2", "One tree against two, on Random at λ = 1", "receivers", points, claims)


def _figure_5(scope: Scope) -> Figure:
    fair = "quickcast-np"
    policies = {"FCFS (dccast)": "dccast", "SRPT (srpt)": "srpt", f"fair sharing ({fair})": fair}
    policies |= {scheme: scheme for scheme in scope.own_schemes if scheme not in policies.values()}
    cases = {
        (sizes, count): _setting("Random", sizes, receivers=count, length=scope.length)
        for sizes, count in product(_SYNTHETIC, (2, 4, 6, 8))
    }
    points = [
        Point(f"{time} (slots)", f"{sizes} sizes", policy, count, case.of(scheme, metric))
        for time, metric in _TIMES.items()
        for (sizes, count), case in cases.items()
        for policy, scheme in policies.items()
    ]
    claims = [
        Claim(
            f"SRPT / fair sharing: mean, {sizes}, {count} receivers",
            side,
            cases[sizes, count].ratio("srpt", fair, "mean"),
            reasons.RANDOM_UNSTATED,
        )
        for (count, side), sizes in product(((2, BELOW_1), (8, ABOVE_1)), _SYNTHETIC)
    ]
    claims += [
        Claim(
            f"{policy} / fair sharing: tail, {sizes}, 8 receivers",
            ABOVE_1,
            cases[sizes, 8].ratio(scheme, fair, "max"),
            reasons.TAIL,
        )
        for (policy, scheme), sizes in product((("SRPT", "srpt"), ("FCFS", "dccast")), _SYNTHETIC)
    ]
    return Figure("5", "Scheduling policies, on Random at λ = 1", "receivers", points, claims, log_scale=True)


def _figure_6(scope: Scope) -> Figure:
    bound = f"{FewestEdges.__module__}:{FewestEdges.__name__}"
    contenders = {name: ("quickcast-two", name) for name in ("random", "source-distance", "proximity")}
    contenders["one tree"] = ("quickcast-np", "proximity")
    points = []
    for topology, sizes in product(("Random", *_REAL), DISTRIBUTIONS):
        case = _setting(topology, sizes, length=scope.length / 4)  # bandwidth settles sooner than times do
        for series, (scheme, partitioner) in contenders.items():
            ratio = case.of(scheme, "bandwidth", partitioner) / case.of(bound, "bandwidth")
            points.append(Point("bandwidth / a fewest-edge tree's", topology, series, sizes, ratio))
    claims = [
        Claim(
            f"{series} / fewest edges: bandwidth, {'best' if pick is min else 'worst'} case",
            paper,
            Extreme(pick, (point.measure for point in points if point.series == series)),
            reasons.DETOURS if paper else "",
        )
        for series, pick, paper in (
            ("proximity", min, 1.05),
            ("proximity", max, 1.17),
            ("source-distance", max, 1.20),
            ("random", min, 1.20),
            ("random", max, 1.36),
            ("one tree", max, None),
        )
    ]
    return Figure("6", "The bandwidth of two partitions, at λ = 1", "sizes", points, claims)


def _figure_7(scope: Scope) -> Figure:
    cases = {
        (sizes, count): _setting("Random", sizes, receivers=count, length=scope.length)
        for sizes, count in product(_SYNTHETIC, (5, 10))
    }
    points = [
        Point(f"{time} (slots)", f"{sizes}, {count} receivers", scheme, rank, measure)
        for time, metric in _TIMES.items()
        for (sizes, count), case in cases.items()
        for scheme in scope.beside("quickcast-np", "quickcast-two", "quickcast")
        for rank in range(1, count + 1)
        for measure in [case.of(scheme, f"{metric} at rank {rank}")]
    ]
    slowest = {case: case.of("quickcast", f"mean at rank {count}") for (_, count), case in cases.items()}
    spread = Extreme(min, (case.of("quickcast", "mean at rank 1") / last for case, last in slowest.items()))
    gain = Extreme(min, (last / case.of("quickcast-np", "mean") for case, last in slowest.items()))
    claims = [
        Claim("fastest / slowest receiver: mean, best case", 0.59, spread, reasons.RANDOM_UNSTATED),
        Claim("slowest receiver / quickcast-np: mean, best case", 0.90, gain, reasons.RANDOM_UNSTATED),
    ]
    title = "Completion by a receiver's rank in its transfer, on Random at λ = 1"
    return Figure("7", title, "rank (1 is the fastest)", points, claims)


def _figure_8(scope: Scope) -> Figure:
    reported = {
        ("GScale", 1): (10.1, 1.26, 1.02),
        ("Cogent", 1): (10.2, 1.57, 1.04),
        ("GScale", 0.01): (1.78, 0.78, 1.04),
        ("Cogent", 0.01): (1.14, 0.76, 1.02),
    }
    points, claims = [], []
    for (topology, load), (mean, tail, bandwidth) in reported.items():
        # Never shortened: at λ = 1 the ratios depend on the length.
        case, where = _setting(topology, _REAL[topology], load), f"{topology}, λ = {load}"
        points += [
            Point(f"λ = {load}: ratio to quickcast", _real(topology), scheme, name, ratio)
            for scheme in scope.beside("dccast", "quickcast")
            for name, metric in (_TIMES | {"bandwidth": "bandwidth"}).items()
            for ratio in [case.ratio(scheme, "quickcast", metric)]
        ]
        why = reasons.OVERLOAD if load == 1 else reasons.RARE_GIANTS
        claims += [
            Claim(f"dccast / quickcast: mean, {where}", mean, case.ratio("dccast", "quickcast", "mean"), why),
            Claim(f"dccast / quickcast: tail, {where}", tail, case.ratio("dccast", "quickcast", "max"), why),
            Claim(
                f"quickcast / dccast: bandwidth, {where}",
                bandwidth,
                case.ratio("quickcast", "dccast", "bandwidth"),
                reasons.TREES,
            ),
        ]
        claims += [
            Claim(f"{scheme} / quickcast: {name}, {where}", None, case.ratio(scheme, "quickcast", metric))
            for scheme in scope.own_schemes
            for name, metric in _TIMES.items()
        ]
    return Figure("8", "DCCast against QuickCast, with 10 receivers", "", points, claims)


def _figure_9(scope: Scope) -> Figure:
    cases = {
        (topology, load, count): _setting(topology, _REAL[topology], load, count, scope.length)
        for topology, load, count in product(_REAL, (0.01, 0.1), (2, 4, 6, 8, 10))
    }
    points = [
        Point(f"{time} (slots)", f"{_real(topology)}, λ = {load}", scheme, count, case.of(scheme, metric))
        for time, metric in _TIMES.items()
        for (topology, load, count), case in cases.items()
        for scheme in scope.beside("dccast", "quickcast")
    ]
    claims = [
        Claim(
            f"dccast / quickcast: mean, {topology}, best case",
            paper,
            Extreme(
                max, (c.ratio("dccast", "quickcast", "mean") for k, c in cases.items() if k[0] == topology)
            ),
            reasons.BACKLOG,
        )
        for topology, paper in (("GScale", 16), ("Cogent", 6))
    ]
    for topology, sizes in _REAL.items():
        ratio = _setting(topology, sizes, 0.1, length=0.1).ratio("dccast", "quickcast", "mean")
        claims.append(Claim(f"dccast / quickcast: mean, {topology}, a tenth as long", None, ratio))
    bandwidths = Extreme(max, (case.ratio("quickcast", "dccast", "bandwidth") for case in cases.values()))
    claims.append(Claim("quickcast / dccast: bandwidth, worst case", 1.04, bandwidths, reasons.TREES))
    return Figure("9", "DCCast against QuickCast, by the number of receivers", "receivers", points, claims)


def _group_entries(scope: Scope) -> Figure:
    reported = {"GScale": {"max": 455, "mean": 166}, "Cogent": {"max": 165, "mean": 9}}
    countings = {"groups": "every switch", "copying": "copying switches"}
    peaks = {"max": "highest peak", "mean": "mean peak"}
    points, claims = [], []
    for (counting, who), topology, (peak, label) in product(countings.items(), _REAL, peaks.items()):
        entries = _setting(topology, _REAL[topology]).of("quickcast", f"{counting}_{peak}")
        points.append(
            Point("group entries", _real(topology), f"a tree takes an entry at {who}", label, entries)
        )
        claims.append(
            Claim(f"entries at {who}: {label}, {topology}", reported[topology][peak], entries, reasons.GROUPS)
        )
    return Figure("groups", "Group entries per switch under quickcast, at λ = 1", "", points, claims)


def _sources_of_gain(scope: Scope) -> Figure:
    """Not in the paper: what its tenfold gain in Fig. 8 is made of, and what it depends on."""
    points, claims = [], []
    for topology, sizes in _REAL.items():
        case = _setting(topology, sizes)
        variations = {
            "as in Fig. 8": case,
            "a quarter as long": _setting(topology, sizes, length=0.25),
            "exponential sizes": _setting(topology, "exponential", length=scope.length),
        }
        points += [
            Point("dccast's mean / this scheme's", _real(topology), scheme, name, ratio)
            for name, varied in variations.items()
            for scheme in scope.beside("quickcast-np", "quickcast", "srpt")
            for ratio in [varied.ratio("dccast", scheme, "mean")]
        ]
        claims += [
            Claim(f"{top} / {bottom}: mean, {topology}{name}", None, varied.ratio(top, bottom, "mean"))
            for top, bottom, name, varied in (
                ("dccast", "quickcast-np", "", case),
                ("quickcast-np", "quickcast", "", case),
                ("srpt", "quickcast", "", case),
                *(
                    ("dccast", "quickcast", f", {name}", it)
                    for name, it in variations.items()
                    if it is not case
                ),
            )
        ]
    return Figure("gain", "Where the gain at λ = 1 comes from", "", points, claims)


def _real(topology: str) -> str:
    return f"{topology} ({_REAL[topology]})"


FIGURES: dict[str, Callable[[Scope], Figure]] = {
    "2": _figure_2,
    "5": _figure_5,
    "6": _figure_6,
    "7": _figure_7,
    "8": _figure_8,
    "9": _figure_9,
    "groups": _group_entries,
    "gain": _sources_of_gain,
}
