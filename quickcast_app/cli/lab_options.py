"""Options of the commands that start a lab."""

import click

from quickcast_app.cli.options import RATE
from quickcast_app.errors import InputError
from quickcast_app.service.command_line import FRAMEWORKS

link_rate_option = click.option(
    "--link-rate",
    type=RATE,
    help="The fastest link's rate; others keep their proportion.  [default: what fits]",
)
scheme_option = click.option("--scheme", help="How trees and rates are chosen.  [default: quickcast]")
set_option = click.option(
    "--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Any other setting of the controller."
)
framework_option = click.option(
    "--framework", type=click.Choice(FRAMEWORKS), help="[default: ryu if it is installed]"
)


def gather_settings(scheme: str | None, assignments: tuple[str, ...]) -> dict[str, str]:
    settings = {"scheme": scheme} if scheme else {}
    for assignment in assignments:
        key, _, value = (part.strip() for part in assignment.partition("="))
        if not value or not value.isprintable():
            raise InputError(f"--set takes KEY=VALUE, not {assignment!r}")
        settings[key] = value
    return settings
