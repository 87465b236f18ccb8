from typing import Any

import click
from click.core import ParameterSource

from quickcast_app.cli.lists import NAMES, POSITIVE_NUMBERS, WHOLE_NUMBERS
from quickcast_app.cli.options import delay_option, json_option
from quickcast_app.cli.output import counted, print_json, printable
from quickcast_app.cli.picture import trace_option
from quickcast_app.cli.scheme_options import (
    FACTOR_HELP,
    FILE,
    PARTITIONS_HELP,
    SCHEME_HELP,
    events_option,
    slot_length_option,
)
from quickcast_app.cli.sweep_options import cache_option, progress_bar, sweep_options

_LISTS = "scheme", "partitions", "pf", "partitioner", "load", "seed"
_COUNT = click.IntRange(min=1)


@click.command("simulate", context_settings={"show_default": True})
@click.option("--topology", default="gscale", help="A name, a file, random or random:SITES:LINKS.")
@click.option("--scheme", type=NAMES, default="quickcast", help=f"Of {SCHEME_HELP}.")
@click.option("-n", "--partitions", type=WHOLE_NUMBERS, default="2", help=PARTITIONS_HELP)
@click.option("--pf", "--partition-factor", "pf", type=POSITIVE_NUMBERS, default="1.1", help=FACTOR_HELP)
@click.option("--partitioner", type=NAMES, default="proximity", help="Or source-distance, or random.")
@click.option("--workload", type=FILE, help="Your own transfers, in CSV or JSON Lines.")
@events_option
@delay_option
@slot_length_option
@click.option("--max-groups", type=_COUNT, metavar="N", help="In each switch. Trees wait for room.")
@click.option("--sizes", default="exponential", metavar="NAME", help="Or pareto, hadoop or cache-follower.")
@click.option("--load", "--lambda", "load", type=POSITIVE_NUMBERS, default="0.1", help="Arrivals per slot.")
@click.option("--slots", type=_COUNT, default=2000, metavar="N", help="How long transfers keep arriving.")
@click.option(
    "--receivers", type=_COUNT, metavar="N", help="Per transfer.  [default: 10, if there are as many]"
)
@click.option(
    "--slack",
    type=click.FloatRange(0, min_open=True),
    metavar="SLOTS",
    help="Give each transfer a deadline, on average this long after it could end alone on one tree.",
)
@click.option(
    "--seed", "--seeds", "seed", type=WHOLE_NUMBERS, default="1", help="A list, or a range like 1-10."
)
@click.option("--save-workload", type=FILE, help="Write the workload, as .csv or .jsonl.")
@click.option("--csv", type=FILE, help="Write each receiver's completion time.")
@trace_option
@cache_option
@sweep_options
@json_option
def command(as_json: bool, **options: Any) -> None:
    """Simulate transfers, generated or your own, and report their completion times in slots.

    Give several values to an option marked `,...` to try each on identical workloads. The first scheme is
    the baseline, and several seeds give 95% confidence intervals.

    \b
    Examples:
      quickcast simulate --topology cogent --sizes pareto --load 0.1
      quickcast simulate --scheme dccast,quickcast --load 0.01,0.1 --seed 1-10
      quickcast simulate --workload transfers.csv --csv receivers.csv
      quickcast simulate --workload transfers.csv --events faults.csv --delay geo --trace rates.png
    """
    # Imported late, so that --help does not wait for numba.
    from quickcast_app.cli.comparison import print_comparison
    from quickcast_app.simulation import simulate

    context = click.get_current_context()
    given = {
        it: options[it] for it in options if context.get_parameter_source(it) is not ParameterSource.DEFAULT
    }
    one_run = all(len(options[name]) == 1 for name in _LISTS)
    with progress_bar() as advance:
        found = simulate(
            trace=given.pop("traces", False),
            rows=as_json and one_run,
            on_note=_note,
            on_progress=advance,
            **given,
        )
    if as_json:
        print_json(found.document)
    else:
        print_comparison(found.topology, found.finished)
    if unreached := max(result.unreached for _, result in found.finished):
        click.echo(
            f"Warning: the events cut {'' if one_run else 'up to '}{counted(unreached, 'receiver')} off for good. "
            "The figures leave them out, and --csv shows them with no completion time.",
            err=True,
        )


def _note(text: str) -> None:
    click.echo(f"Note: {printable(text)}", err=True)
