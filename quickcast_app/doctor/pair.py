"""Controllers that share a PostgreSQL database."""

from collections.abc import Iterator
from contextlib import closing

from quickcast_app.api import schemas
from quickcast_app.client import Client
from quickcast_app.database_url import shown
from quickcast_app.doctor.findings import Finding, ok, problem, warning
from quickcast_app.errors import QuickCastError

_START = "Start the other controller, with the same `database`. Its log says why it does not stand by."


def check_database(url: str) -> Finding:
    try:
        from quickcast_app.storage.election import Election  # here, since only it needs psycopg

        with closing(Election(url)) as election:
            if not election.has_tables():
                return ok("database", f"{shown(url)} answers, and no controller has used it yet")
            election.look()
    except QuickCastError as error:
        return problem("database", str(error), "Check the URL, that PostgreSQL runs, and its pg_hba.conf.")
    return ok("database", f"{shown(url)} answers")


def check_pair(client: Client, health: schemas.Health) -> Iterator[Finding]:
    """`health` is from any of its controllers."""
    if health.has_standby:
        yield ok("standby", "a standby is ready to take over")
    elif health.has_standby is not None:
        yield warning("standby", "no standby is ready to take over", _START)
    healths = {}
    for each in client.each if len(client.each) > 1 else ():
        try:
            healths[each.url] = each.health()
        except QuickCastError as error:
            yield warning("standby", str(error).partition(". Start one")[0], _START)
    active = [url for url, it in healths.items() if it.role == "active"]
    if len(active) > 1:
        yield problem("standby", f"{' and '.join(active)} are both active", "Give both the same `database`.")
    for url, it in healths.items():
        if it.role == "standby" and it.trouble and it.trouble != health.trouble:
            yield problem(
                "standby", f"at {url}, {it.trouble}", "Check its `database`, and `advertise` on both."
            )
        if it.role == "standby" and active and it.switches < (wanted := healths[active[0]].switches):
            found = f"only {it.switches} of the {wanted} switches are connected to the standby, {url}"
            yield problem("standby", found, "Give each switch both controllers, as its install.sh does.")
