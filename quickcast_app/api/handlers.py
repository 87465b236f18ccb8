"""The routes. They hold no state: they post their work to the loop that does. Their docstrings go into OpenAPI."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from quickcast_app import messages as m
from quickcast_app.api import files, group_views, metrics, network_views, openapi, schemas, views
from quickcast_app.api.listing import Listing
from quickcast_app.api.operations import NOT_STORED, Controller, route
from quickcast_app.api.positions import place
from quickcast_app.api.problems import Problem
from quickcast_app.api.requests import changes_of, key_of, order_of
from quickcast_app.control.commands import Request
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.journal import log_request
from quickcast_app.control.model import CANCELLED, TIMED_OUT, Order, Transfer
from quickcast_app.control.tokens import ANYONE, Caller
from quickcast_app.errors import InputError
from quickcast_app.notify_urls import listed_url

_ENDED = {409: "The transfer has already ended"} | NOT_STORED


@route("GET", "/")
def index() -> schemas.Index:
    """List the routes.

    A client that prefers HTML gets the web page.
    """
    routes = [f"{method} {path}" for path, methods in route.by_path.items() for method in methods]
    return schemas.Index("QuickCast", routes)


@route("GET", "/v1/openapi.json")
@cache
def get_description() -> dict[str, Any]:
    """Get this description."""
    return openapi.describe(route)


@route("GET", "/healthz")
def get_health(controller: Controller) -> schemas.Health:
    """Say whether the controller is well, and what is connected to it."""
    return controller.call(lambda engineer: network_views.health_view(engineer, controller.framework))


@route("POST", "/v1/handover", {409: "No standby is ready", 503: "The standby did not take over"})
def hand_over(controller: Controller, caller: Caller) -> schemas.Handover:
    """Have the standby controller take over.

    Streams go on, and this controller becomes the standby.
    """
    active = controller.hand_over()
    log_request(Request(summary=f"handed over to {active}", by=caller.name))
    return schemas.Handover(active)


@route("GET", "/metrics", media_type=metrics.MEDIA_TYPE)
def get_metrics(controller: Controller) -> str:
    """Get the metrics, for Prometheus."""
    counts = (
        Listing(schemas.TransferQuery(limit=1), views.row_view, ANYONE, counting=True).fill(controller).counts
    )
    snapshot = controller.call(lambda engineer: metrics.Snapshot.of(engineer, controller.framework, counts))
    return controller.offload(snapshot.text)


# Transfers


@route("GET", "/v1/transfers")
def list_transfers(
    controller: Controller, caller: Caller, query: schemas.TransferQuery
) -> schemas.TransferPage:
    """List transfers in full, newest first."""
    listing = Listing(query, views.transfer_view, caller).fill(controller)
    return schemas.TransferPage(listing.shown, listing.next_page("/v1/transfers"))


@route("GET", "/v1/overview")
def get_overview(controller: Controller, caller: Caller, query: schemas.TransferQuery) -> schemas.Overview:
    """Count transfers by state, and list them in brief, newest first.

    This is the one to poll.
    """
    listing = Listing(query, views.row_view, caller, counting=True).fill(controller)
    return schemas.Overview(listing.now, listing.counts, listing.shown, listing.next_page("/v1/overview"))


@route(
    "POST",
    "/v1/transfers",
    {
        409: "The deadline cannot be kept",
        429: "`max_transfers` are unfinished",
        503: "The database cannot take the transfer",
    },
    status=201,
    role="send",
)
def submit_transfer(
    controller: Controller, caller: Caller, body: schemas.TransferRequest, idempotency_key: str | None
) -> schemas.Transfer:
    """Submit a transfer.

    What only an agent can know, such as a missing file, makes the transfer fail later with that `reason`. So
    does a `deadline` that turns out not to fit, once the size of `path` is known.
    """
    order, key = order_of(body, caller), key_of(idempotency_key, caller)

    def submit(engineer: TrafficEngineer) -> Request:
        caller.require_order(order, engineer.fabric.topology)
        if not engineer.repeated(order, key):
            _checked(engineer, order, caller)
        return engineer.submit(order, key)

    return controller.request(submit, _view_of_request)


@route("POST", "/v1/plans", {503: "The source's agent cannot be asked for the size of `path`"}, role="send")
def plan_transfer(controller: Controller, caller: Caller, body: schemas.TransferRequest) -> schemas.Plan:
    """Get the trees that a transfer would have now, and when it would finish.

    Nothing is installed or sent. It supposes that no other transfer arrives meanwhile, and that the receivers hold
    none of the data. To ask them, submit the transfer with `dry_run`.
    """
    asked = order_of(body, caller)
    order = controller.call(lambda engineer: _checked(engineer, asked, caller))
    size = order.size or 0
    if order.path is not None:
        answer = controller.ask(
            order.source, partial(m.Measure, path=order.path, selection=order.options.selection)
        )
        if answer.error or not isinstance(answer, m.Measured):
            raise InputError(f"{order.source}: {answer.error}")
        size = answer.size
    return controller.call(lambda engineer: views.plan_view(engineer, order, size, {}))


@route("GET", "/v1/transfers/{transfer_id}")
def get_transfer(controller: Controller, transfer_id: str) -> schemas.Transfer:
    """Get a transfer."""
    return controller.call(lambda engineer: _view(engineer, _find(engineer, transfer_id)))


@route("GET", "/v1/transfers/{transfer_id}/files")
def get_transfer_files(
    controller: Controller, transfer_id: str, query: schemas.FilesQuery
) -> schemas.FilePage:
    """List what a transfer has added, changed, deleted or failed to copy at each receiver that has ended.

    For `verify` it lists the differences, and for `dry_run` what would happen. The rows are kept by the receivers.
    """
    sections = controller.call(
        lambda engineer: files.sections(_find(engineer, transfer_id), query, engineer.fabric.topology)
    )
    return files.page(controller, transfer_id, sections, query)


@route(
    "GET", "/v1/transfers/{transfer_id}/plan", {409: "It is not a dry run that has read its source and ended"}
)
def get_transfer_plan(controller: Controller, transfer_id: str) -> schemas.Plan:
    """Get the trees and the time for what the receivers of a dry run have said that they lack."""

    def plan(engineer: TrafficEngineer) -> schemas.Plan:
        transfer = _find(engineer, transfer_id)
        if not (transfer.order.options.purpose == "dry_run" and transfer.outcome and transfer.content):
            raise Problem(409, f"transfer {transfer_id} is not a dry run that has read its source and ended")
        lacking = {host: it.tally.lacked for host, it in transfer.receivers.items() if it.tally}
        return views.plan_view(engineer, transfer.order, transfer.content.size, lacking)

    return controller.call(plan)


@route("DELETE", "/v1/transfers/{transfer_id}", _ENDED, role="send")
def cancel_transfer(
    controller: Controller, caller: Caller, transfer_id: str, query: schemas.Cancellation
) -> schemas.Transfer:
    """Cancel a transfer.

    Finished copies stay. Cancelling it again changes nothing.
    """
    return _steer(controller, caller, transfer_id, cancelled=TIMED_OUT if query.timed_out else CANCELLED)


@route(
    "PATCH",
    "/v1/transfers/{transfer_id}",
    _ENDED | {409: "It has ended, or the deadline cannot be kept"},
    role="send",
)
def change_transfer(
    controller: Controller, caller: Caller, transfer_id: str, body: schemas.TransferChange
) -> schemas.Transfer:
    """Change a transfer's priority, deadline or highest rate.

    If the deadline could not be kept, nothing changes.
    """
    if not (changes := changes_of(body)):
        raise InputError("give `priority`, `deadline` or `max_rate`")
    return _steer(controller, caller, transfer_id, **changes)


@route("POST", "/v1/transfers/{transfer_id}/pause", _ENDED, role="send")
def pause_transfer(controller: Controller, caller: Caller, transfer_id: str) -> schemas.Transfer:
    """Pause a transfer.

    Its receivers keep what they have. Pausing it again changes nothing.
    """
    return _steer(controller, caller, transfer_id, paused=True)


@route("POST", "/v1/transfers/{transfer_id}/resume", _ENDED, role="send")
def resume_transfer(controller: Controller, caller: Caller, transfer_id: str) -> schemas.Transfer:
    """Resume a transfer.

    One that is not paused stays as it is.
    """
    return _steer(controller, caller, transfer_id, paused=False)


@route("GET", "/v1/transfers/{transfer_id}/groups")
def get_transfer_groups(controller: Controller, transfer_id: str) -> schemas.TransferGroups:
    """Read a transfer's entries from the switches, and compare them with the plan."""
    transfer = controller.call(lambda engineer: _find(engineer, transfer_id))
    found = controller.compare(transfer)
    return controller.call(lambda engineer: group_views.transfer_groups_view(engineer, transfer, found))


@route("GET", "/v1/transfers/{transfer_id}/rates")
def get_transfer_rates(
    controller: Controller, transfer_id: str, query: schemas.RatesQuery
) -> schemas.RateHistory:
    """Get each of a transfer's streams, replaced ones too, with its allotted and delivered rate in each slot.

    In a long transfer, older slots are merged. The history does not outlive the controller.
    """
    return controller.call(lambda engineer: engineer.history.of(_find(engineer, transfer_id), query.limit))


def _checked(engineer: TrafficEngineer, order: Order, caller: Caller) -> Order:
    """Returns it with its receivers named, as only then does it show what `all` means."""
    caller.require_order(order, engineer.fabric.topology)  # first, so that no error tells it of other sites
    if order.notify is not None:
        listed_url(order.notify, engineer.settings.notify_urls)
    caller.require_order(named := engineer.check(order), engineer.fabric.topology)
    return named


def _by(caller: Caller, request: Request) -> Request:
    request.by = caller.name
    return request


def _steer(
    controller: Controller, caller: Caller, transfer_id: str, **wishes: float | bool | str | None
) -> schemas.Transfer:
    def view(engineer: TrafficEngineer, request: Request) -> schemas.Transfer:
        shown = _view_of_request(engineer, request)
        if shown.state in schemas.ENDED and not request.in_effect:
            raise Problem(409, f"transfer {transfer_id} has already ended: its state is {shown.state}")
        return shown

    return controller.request(lambda it: _by(caller, it.steer(_find(it, transfer_id), **wishes)), view)


def _view_of_request(engineer: TrafficEngineer, request: Request) -> schemas.Transfer:
    assert request.transfer
    return _view(engineer, request.transfer)


def _view(engineer: TrafficEngineer, transfer: Transfer) -> schemas.Transfer:
    return views.transfer_view(transfer, engineer.settings.mtu)


def _find(engineer: TrafficEngineer, transfer_id: str) -> Transfer:
    if transfer_id not in engineer.ledger.transfers:
        raise Problem(404, f"there is no transfer {transfer_id[:60]!r}")
    return engineer.ledger.transfers[transfer_id]


# The network


@route("GET", "/v1/topology")
def get_topology(controller: Controller) -> schemas.Network:
    """Get the sites and links, with their state and use.

    While this is being polled, the port counters are read about once a second.
    """
    controller.watch_links()
    return _network(controller)


@route("PATCH", "/v1/links", NOT_STORED)
def change_link(controller: Controller, caller: Caller, body: schemas.LinkChange) -> schemas.Link:
    """Change a link's capacity or share, or drain it.

    Running transfers follow at once, and the change outlives a restart. The reply runs from `source` to `target`.
    """
    changes = changes_of(body)
    return controller.request(
        lambda engineer: _by(caller, engineer.change_link(body.source, body.target, **changes)),
        lambda engineer, _: network_views.link_view(engineer, body.source, body.target),
    )


@route("PATCH", "/v1/sites/{site}", NOT_STORED)
def change_site(controller: Controller, caller: Caller, site: str, body: schemas.SiteChange) -> schemas.Site:
    """Change the capacity between a host and its switch.

    `site` is a host, or a site for each of its hosts. Running transfers follow at once, and the change outlives a
    restart. The reply is the whole site.
    """
    changes = changes_of(body)

    def change(engineer: TrafficEngineer) -> Request:
        _found(engineer.fabric.topology.check_name, site)
        return _by(caller, engineer.change_site(site, **changes))

    controller.request(change, lambda *_: None)
    for changed in _network(controller).sites:
        if changed.name == site or any(host.name == site for host in changed.hosts):
            return changed
    raise Problem(404, f"discovery has just lost the site {site!r}")


def _network(controller: Controller) -> schemas.Network:
    topology, network = controller.call(
        lambda engineer: (engineer.fabric.topology, network_views.network_view(engineer))
    )
    network.projection = controller.offload(partial(place, network.sites, topology))
    return network


@route("GET", "/v1/switches/{site}/groups", {503: "The switch is not connected, or does not answer"})
def get_groups(controller: Controller, site: str) -> schemas.GroupTable:
    """Read a switch's group table from the switch."""
    controller.call(lambda engineer: _found(engineer.fabric.topology.check_site, site))
    held = controller.read_groups(site)
    return controller.call(lambda engineer: group_views.group_table_view(engineer, site, held))


def _found(check: Callable[[str], None], name: str) -> None:
    try:
        check(name)
    except InputError as error:
        raise Problem(404, str(error)) from None
