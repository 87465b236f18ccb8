"""The WSGI application. Its handlers hold no state: they post their work to the loop that does."""

import logging
from collections.abc import Callable
from itertools import islice
from typing import Any, Protocol, TypeVar, get_args
from urllib.parse import urlencode

from routes import Mapper
from webob import Request, Response
from webob.dec import wsgify

from quickcast_app.api import schemas, views
from quickcast_app.api.problems import Problem, json_response
from quickcast_app.api.requests import read_idempotency_key, read_order
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.ledger import TooManyTransfers
from quickcast_app.control.model import Transfer
from quickcast_app.errors import InputError, QuickCastError, unknown
from quickcast_app.openflow.readback import HeldGroup

log = logging.getLogger("quickcast")

Result = TypeVar("Result")
DEFAULT_PAGE, MAX_PAGE = 100, 1000

# The patterns that belong to this application, when it shares a listener with others.
MOUNTS = ("/", "/healthz", "/v1", "/v1/{rest:.*}")
_ROUTES = {
    "/": {"GET": "index"},
    "/healthz": {"GET": "health"},
    "/v1/transfers": {"GET": "list_transfers", "POST": "submit"},
    "/v1/transfers/{transfer_id}": {"GET": "show", "DELETE": "cancel"},
    "/v1/topology": {"GET": "topology"},
    "/v1/switches/{site:.+}/groups": {"GET": "groups"},
}


class Controller(Protocol):
    framework: str

    def call(self, action: Callable[[TrafficEngineer], Result]) -> Result:
        """Runs `action` on the loop and returns its result, or raises its exception."""

    def read_groups(self, site: str) -> list[HeldGroup]:
        """Raises QuickCastError if the switch is absent or silent."""


class Application:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._mapper = Mapper()
        for pattern in _ROUTES:
            self._mapper.connect(pattern, pattern)

    @wsgify
    def __call__(self, request: Request) -> Response:
        try:
            return self._dispatch(request)
        except Problem as problem:
            return problem.response()
        except TooManyTransfers as error:
            return Problem(429, str(error), **{"Retry-After": "5"}).response()
        except InputError as error:
            return Problem(422, str(error)).response()
        except QuickCastError as error:
            return Problem(503, str(error)).response()
        except Exception:
            log.exception("unexpected error in %s %r", request.method, request.environ.get("PATH_INFO"))
            return Problem(500, "an internal error; the controller's log has the details").response()

    def _dispatch(self, request: Request) -> Response:
        try:
            path, _ = request.path_info, request.GET
        except UnicodeError:
            raise Problem(400, "the address is not UTF-8") from None
        if not (match := self._mapper.routematch(environ={"PATH_INFO": path})):
            raise Problem(404, str(unknown("route", path, _ROUTES)))
        arguments, route = match
        handlers = _ROUTES[route.name]
        if not (handler := handlers.get("GET" if request.method == "HEAD" else request.method)):
            raise Problem(405, f"this route takes {' and '.join(handlers)}", Allow=", ".join(handlers))
        response: Response = getattr(self, handler)(request, **arguments)
        return response

    def index(self, request: Request) -> Response:
        routes = [
            f"{method} {pattern.replace(':.+', '')}" for pattern in _ROUTES for method in _ROUTES[pattern]
        ]
        return json_response({"name": "QuickCast", "routes": routes})

    def health(self, request: Request) -> Response:
        return self._view(lambda engineer: views.health_view(engineer, self._controller.framework))

    def topology(self, request: Request) -> Response:
        return self._view(views.network_view)

    def submit(self, request: Request) -> Response:
        order, key = read_order(request), read_idempotency_key(request)
        transfer = self._controller.call(lambda engineer: views.transfer_view(engineer.submit(order, key)))
        return json_response(transfer, 201, Location=f"/v1/transfers/{transfer.id}")

    def show(self, request: Request, transfer_id: str) -> Response:
        return self._view(lambda engineer: views.transfer_view(_find(engineer, transfer_id)))

    def cancel(self, request: Request, transfer_id: str) -> Response:
        def cancelled(engineer: TrafficEngineer) -> schemas.Transfer:
            transfer = _find(engineer, transfer_id)
            if transfer.outcome in ("done", "failed"):
                raise Problem(
                    409, f"transfer {transfer_id} has already ended: its state is {transfer.outcome}"
                )
            engineer.cancel(transfer)
            return views.transfer_view(transfer)

        return self._view(cancelled)

    def list_transfers(self, request: Request) -> Response:
        """Newest first."""
        query = dict(request.GET)
        for name in query.keys() - {"limit", "before", "state"}:
            raise unknown("parameter", name, ["limit", "before", "state"])
        limit, before = (
            _whole(query, "limit", DEFAULT_PAGE, MAX_PAGE),
            _whole(query, "before", 10**18, 10**18),
        )
        if (state := query.get("state")) not in (None, *get_args(schemas.State)):
            raise unknown("state", str(state), get_args(schemas.State))

        def page(engineer: TrafficEngineer) -> schemas.TransferPage:
            newest_first = reversed(engineer.ledger.transfers.values())
            found = list(
                islice((t for t in newest_first if t.number < before and state in (None, t.state)), limit + 1)
            )
            more = len(found) > limit and urlencode({**query, "before": found[limit - 1].number})
            return schemas.TransferPage(
                list(map(views.transfer_view, found[:limit])), f"/v1/transfers?{more}" if more else None
            )

        return self._view(page)

    def groups(self, request: Request, site: str) -> Response:
        try:
            self._controller.call(lambda engineer: engineer.fabric.topology.check_site(site))
        except InputError as error:
            raise Problem(404, str(error)) from None
        held = self._controller.read_groups(site)
        return self._view(lambda engineer: views.group_table_view(engineer, site, held))

    def _view(self, view: Callable[[TrafficEngineer], Any]) -> Response:
        return json_response(self._controller.call(view))


def _find(engineer: TrafficEngineer, transfer_id: str) -> Transfer:
    if transfer_id not in engineer.ledger.transfers:
        raise Problem(404, f"there is no transfer {transfer_id[:60]!r}")
    return engineer.ledger.transfers[transfer_id]


def _whole(query: dict[str, str], name: str, default: int, most: int) -> int:
    text = query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and 1 <= int(text[:20]) <= most):
        raise InputError(f"`{name}` must be a whole number from 1 to {most}")
    return int(text[:20])
