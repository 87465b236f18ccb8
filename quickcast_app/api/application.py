"""The WSGI application: finds a request's route, checks what it carries, and turns errors into problems."""

import logging
from typing import Any

from routes import Mapper
from webob import Request, Response
from webob.dec import wsgify

from quickcast_app.api import handlers, token_handlers  # noqa: F401 (they add their routes)
from quickcast_app.api.operations import JSON, Controller, Operation, route
from quickcast_app.api.problems import Problem, json_response, response
from quickcast_app.api.requests import read_body, read_idempotency_key, read_query
from quickcast_app.control.ledger import TooManyTransfers
from quickcast_app.control.tokens import Caller, Forbidden
from quickcast_app.errors import INTERNAL_ERROR, DeadlineRefused, InputError, QuickCastError, unknown

log = logging.getLogger("quickcast")

_ANY_TEXT = r"[\s\S]+"  # a site's name may hold slashes
# The patterns that belong to this application, when it shares a listener with others.
MOUNTS = ("/", "/healthz", "/metrics", "/v1", f"/v1/{{rest:{_ANY_TEXT}}}")
CALLER = "quickcast.caller"  # in the environ, from api/access.py


def is_ours(path: str) -> bool:
    return path in MOUNTS or path.startswith("/v1/")


class Application:
    controller: Controller

    def __init__(self, controller: Controller | None = None) -> None:
        """A standby has none, and sets it when it takes over."""
        if controller:
            self.controller = controller
        self._mapper = Mapper()
        for path in route.by_path:
            self._mapper.connect(path, path, requirements={"site": _ANY_TEXT})

    @wsgify
    def __call__(self, request: Request) -> Response:
        try:
            return self._answer(request, *self._find(request))
        except Problem as problem:
            return problem.response()
        except TooManyTransfers as error:
            return Problem(429, str(error), **{"Retry-After": "5"}).response()
        except DeadlineRefused as error:
            return Problem(409, str(error)).response(error.earliest)
        except Forbidden as error:
            return Problem(403, str(error)).response()
        except InputError as error:
            return Problem(422, str(error)).response()
        except QuickCastError as error:
            return Problem(503, str(error)).response()
        except Exception:
            log.exception("unexpected error in %s %r", request.method, request.environ.get("PATH_INFO"))
            return Problem(500, INTERNAL_ERROR).response()

    def _find(self, request: Request) -> tuple[Operation, dict[str, Any]]:
        try:
            path, _ = request.path_info, request.GET
        except UnicodeError:
            raise Problem(400, "the address is not UTF-8") from None
        if not (match := self._mapper.routematch(environ={"PATH_INFO": path})):
            raise Problem(404, str(unknown("route", path, route.by_path)))
        arguments, matched = match
        methods = route.by_path[matched.name]
        if not (operation := methods.get("GET" if request.method == "HEAD" else request.method)):
            raise Problem(405, f"this route takes {' and '.join(methods)}", Allow=", ".join(methods))
        return operation, arguments

    def _answer(self, request: Request, operation: Operation, arguments: dict[str, Any]) -> Response:
        takes, caller = operation.takes, request.environ[CALLER]
        self._authorize(caller, operation, arguments)
        if "caller" in takes:
            arguments["caller"] = caller
        if "controller" in takes:
            arguments["controller"] = self.controller
        if "body" in takes:
            arguments["body"] = read_body(request, takes["body"])
        if "query" in takes:
            arguments["query"] = read_query(request, takes["query"])
        if "idempotency_key" in takes:
            arguments["idempotency_key"] = read_idempotency_key(request)
        result = operation.handler(**arguments)
        if operation.media_type != JSON:
            return response(result.encode(), operation.status, operation.media_type)
        created = getattr(result, "id", None) if operation.status == 201 else None
        headers = {"Location": f"{operation.path}/{created}"} if created else {}
        return json_response(result, operation.status, **headers)

    def _authorize(self, caller: Caller, operation: Operation, arguments: dict[str, Any]) -> None:
        """Here and not in each handler, so that no new route can forget it."""
        caller.require_role(operation.role)
        if "site" in arguments and caller.sites:
            caller.require_sites([arguments["site"]], self.controller.call(lambda it: it.fabric.topology))
        if "transfer_id" in arguments and caller.role != "admin":
            transfer, topology = self.controller.call(
                lambda it: (it.ledger.transfers.get(arguments["transfer_id"]), it.fabric.topology)
            )
            if transfer and not caller.sees(transfer.order, topology):
                raise Forbidden(f"transfer {transfer.id} is not for the token {caller.name} to see or change")
