import time
from typing import Any

import click

from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import print_json, print_table, printable
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.text.units import format_duration, format_rate, format_size, parse_rate

Flow = dict[str, Any]
_STOP = ("stop", "off", "0")


@click.command("traffic")
@click.argument("words", metavar="[A B RATE|max|stop]", nargs=-1)
@click.option("--tcp", "protocol", flag_value="tcp", default=None, help="One TCP connection.")
@click.option(
    "--udp", "protocol", flag_value="udp", default=None, help="Evenly spaced datagrams: the default."
)
@json_option
def command(words: tuple[str, ...], protocol: str | None, as_json: bool) -> None:
    """Start, change or stop ordinary traffic from A's host to B's. With no sites, list the flows.

    RATE counts headers, as a link's rate does. `max` is TCP with no limit. `stop` reports what was delivered.

    \b
    Examples:
      quickcast lab traffic dc1 dc3 8M
      quickcast lab traffic dc1 dc3 max --tcp
      quickcast lab traffic dc1 dc3 stop
    """
    if len(words) not in (0, 3):
        raise click.UsageError("give two sites and a rate, `max` or `stop`; or nothing, to list the flows")
    if not words:
        flows = Lab().ask("traffic")
    elif words[2].lower() in _STOP:
        flows = _stop(words[0], words[1], protocol)
    else:
        rate = None if words[2].lower() == "max" else parse_rate(words[2])
        flows = _start(words[0], words[1], rate, protocol or ("udp" if rate else "tcp"))
    if as_json:
        print_json({"flows": flows})
    elif words and words[2].lower() not in _STOP:
        (flow,) = flows
        way = " → ".join(flow["path"]) or f"{flow['source']} → {flow['target']}, with no path at present"
        pace = f"at {format_rate(flow['rate'])}" if flow["rate"] else "with no limit"
        click.echo(printable(f"{flow['protocol'].upper()} runs {pace}: {way}"))
    elif flows:
        print_flows(flows)
    else:
        click.echo("No traffic has been started.")


def _between(flows: list[Flow], a: str, b: str, protocol: str | None) -> list[Flow]:
    return [
        it for it in flows if (it["source"], it["target"]) == (a, b) and protocol in (None, it["protocol"])
    ]


def _start(a: str, b: str, rate: float | None, protocol: str) -> list[Flow]:
    (flow,) = _between(Lab().ask("traffic", a=a, b=b, rate=rate, protocol=protocol), a, b, protocol)
    while flow["state"] == "running" and not flow["seconds"]:
        time.sleep(0.02)
        (flow,) = _between(Lab().ask("traffic"), a, b, protocol)
    if flow["state"] == "failed":
        raise QuickCastError("the traffic could not start; see the lab's logs/traffic.log")
    return [flow]


def _stop(a: str, b: str, protocol: str | None) -> list[Flow]:
    """Returns once the last packets have arrived or are overdue."""
    flows = _between(Lab().ask("traffic", a=a, b=b, rate=0, protocol=protocol), a, b, protocol)
    if not flows:
        raise InputError(f"no {protocol.upper() if protocol else 'traffic'} was started from {a} to {b}")
    while any(flow["state"] == "stopping" for flow in flows):
        time.sleep(0.05)
        flows = _between(Lab().ask("traffic"), a, b, protocol)
    return flows


def print_flows(flows: list[Flow]) -> None:
    figures = ["rate", "time", "sent", "delivered", "mean", "lost"]
    print_table(["traffic", "protocol", "state", *figures], map(_row, flows), right=figures)


def _row(flow: Flow) -> list[str]:
    return [
        " → ".join(flow["path"] or [flow["source"], "(no path)", flow["target"]]),
        flow["protocol"].upper(),
        flow["state"],
        format_rate(flow["rate"]) if flow["rate"] else "max",
        format_duration(flow["seconds"]),
        format_size(flow["sent_bytes"]),
        format_size(flow["received_bytes"]),
        format_rate(8 * flow["received_bytes"] / flow["seconds"] if flow["seconds"] else 0),
        f"{flow['lost_packets'] / max(1, flow['sent_packets']):.1%}",
    ]
