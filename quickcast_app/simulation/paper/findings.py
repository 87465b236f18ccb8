"""Sets our measurements beside the paper's, and writes the plots and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

from quickcast_app.simulation.estimates import Estimate
from quickcast_app.simulation.paper import plots
from quickcast_app.simulation.paper.measures import ABOVE_1, BELOW_1, Claim, Figure
from quickcast_app.simulation.runs import Result, Run
from quickcast_app.text.csv_output import write_csv

HEADERS = ["figure", "quantity", "paper", "ours", "agrees"]
LEGEND = (
    "Ours has its 95% interval over seeds. Agrees: yes if the paper's figure lies in that interval, "
    "nearly if it is within 5% of ours. The notes give the likely causes of a difference."
)
_ROUNDING = 0.005  # the paper gives two decimals


@dataclass(frozen=True)
class Finding:
    figure: str
    quantity: str
    paper: float | str | None
    ours: Estimate
    agrees: str
    why: str


def runs_for(figures: Sequence[Figure], seeds: Sequence[int]) -> list[Run]:
    """Each run once, though several figures may use it."""
    measures = [it.measure for figure in figures for it in figure.points]
    measures += [it.measure for figure in figures for it in figure.claims]
    return list(dict.fromkeys(run for measure in measures for run in measure.runs(seeds)))


def verdict(claim: Claim, ours: Estimate) -> str:
    low, high = (ours.value if end is None else end for end in (ours.low, ours.high))
    if claim.paper is None:
        return ""
    if isinstance(claim.paper, str):
        side = BELOW_1 if high < 1 else ABOVE_1 if low > 1 else None
        return "unclear" if side is None else "yes" if side == claim.paper else "no"
    if low - _ROUNDING <= claim.paper <= high + _ROUNDING:
        return "yes"
    return "nearly" if abs(claim.paper / ours.value - 1) <= 0.05 else "no"


def write_all(
    figures: Sequence[Figure], results: Mapping[Run, Result], seeds: Sequence[int], note: str, folder: Path
) -> list[Finding]:
    """A plot and a CSV file per figure, and the comparison as CSV and Markdown. `note` says what was run."""
    findings = []
    for figure in figures:
        measured = [(point, point.measure.estimate(results, seeds)) for point in figure.points]
        stem, prefix = (
            (f"fig{figure.name}", f"Fig. {figure.name}: ") if figure.name.isdigit() else (figure.name, "")
        )
        plots.draw(figure, measured, f"{prefix}{figure.title} ({note})", folder / f"{stem}.png")
        rows = ([it.row, it.column, it.series, it.x, *astuple(estimate)] for it, estimate in measured)
        write_csv(
            folder / f"{stem}.csv", ["quantity", "setting", "series", "x", "value", "low", "high"], rows
        )
        for claim in figure.claims:
            ours = claim.measure.estimate(results, seeds)
            agrees = verdict(claim, ours)
            why = "" if agrees == "yes" else claim.why
            findings.append(Finding(figure.name, claim.what, claim.paper, ours, agrees, why))
    write_csv(
        folder / "comparison.csv",
        ["figure", "quantity", "paper", "ours", "low", "high", "agrees", "why"],
        ([it.figure, it.quantity, it.paper, *astuple(it.ours), it.agrees, it.why] for it in findings),
    )
    (folder / "comparison.md").write_text(_markdown(findings, note), encoding="utf-8")
    return findings


def as_table(findings: Sequence[Finding]) -> tuple[list[list[str]], list[str]]:
    """Rows under HEADERS, and the numbered notes that they refer to."""
    reasons = list(dict.fromkeys(finding.why for finding in findings if finding.why))
    rows = [
        [
            it.figure,
            it.quantity,
            f"{it.paper:.2f}" if isinstance(it.paper, float) and it.paper < 10 else str(it.paper or ""),
            str(it.ours),
            f"{it.agrees} [{reasons.index(it.why) + 1}]" if it.why else it.agrees,
        ]
        for it in findings
    ]
    return rows, [f"{number}. {reason}" for number, reason in enumerate(reasons, start=1)]


def _markdown(findings: Sequence[Finding], note: str) -> str:
    rows, notes = as_table(findings)
    table = [f"| {' | '.join(row)} |" for row in (HEADERS, ["---"] * len(HEADERS), *rows)]
    return "\n".join([f"# The paper beside QuickCast ({note})", "", LEGEND, "", *table, "", *notes, ""])
