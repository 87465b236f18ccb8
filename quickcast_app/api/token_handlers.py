"""The routes for tokens."""

import re
import secrets

from msgspec.structs import asdict

from quickcast_app.api import token_schemas as schemas
from quickcast_app.api.operations import NOT_STORED, Controller, route
from quickcast_app.api.problems import Problem
from quickcast_app.api.requests import path_bytes
from quickcast_app.api.views import path_text
from quickcast_app.control.commands import Request
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.tokens import ADMINISTRATOR, Caller, Token, digest, plain_path, without
from quickcast_app.errors import InputError, unknown


@route("GET", "/v1/caller")
def get_caller(caller: Caller) -> schemas.Caller:
    """Get the name, role and limits of the token that asks."""
    return _caller_view(caller)


@route("GET", "/v1/tokens", role="admin")
def list_tokens(controller: Controller) -> schemas.TokenList:
    """List the named tokens, without their secrets."""
    now = controller.now()
    return schemas.TokenList([_view(token, now) for token in controller.tokens().values()])


@route(
    "POST",
    "/v1/tokens",
    {409: "The name is taken, or the setting `token` is not set"} | NOT_STORED,
    status=201,
)
def create_token(controller: Controller, caller: Caller, body: schemas.TokenRequest) -> schemas.NewToken:
    """Create a named token."""
    holder, secret = _holder_of(body), f"qc_{secrets.token_urlsafe(32)}"
    token = Token(holder, controller.now(), body.expires)
    if body.expires is not None and body.expires <= token.created:
        raise InputError(f"`expires` is {token.created - body.expires:,.0f} s in the past")
    taken = Problem(409, f"there is a token called {body.name} already; revoke it first")

    def create(engineer: TrafficEngineer) -> Request:
        if not engineer.settings.token:
            raise Problem(
                409, "a named token would limit nobody until the controller has the setting `token`"
            )
        for site in holder.sites:
            if site not in engineer.fabric.topology.names:
                engineer.check_host(site)
        if body.name == ADMINISTRATOR.name or _named(engineer.ledger.tokens, body.name):
            raise taken
        return engineer.ledger.queue(
            Request(
                # Another request for the name may be ahead of this one.
                retoken=lambda held: held if _named(held, body.name) else held | {digest(secret): token},
                summary=f"token {body.name} is created, with the role {body.role}",
                by=caller.name,
            )
        )

    if not controller.request(create, lambda engineer, _: digest(secret) in engineer.ledger.tokens):
        raise taken
    return schemas.NewToken(**asdict(_view(token, token.created)), token=secret)


@route("DELETE", "/v1/tokens/{name}", {404: "There is no such token"} | NOT_STORED)
def revoke_token(controller: Controller, caller: Caller, name: str) -> schemas.Token:
    """Revoke a token at once.

    Its transfers go on, and belong to any later token of the same name.
    """
    tokens = controller.tokens()
    if not (token := _named(tokens, name)):
        names = [each.caller.name or "" for each in tokens.values()]
        raise Problem(404, str(unknown("token", name, names)) if names else "there are no named tokens")
    request = Request(
        retoken=lambda held: without(held, name), summary=f"token {name} is revoked", by=caller.name
    )
    return controller.request(lambda it: it.ledger.queue(request), lambda it, _: _view(token, it.now))


def _holder_of(body: schemas.TokenRequest) -> Caller:
    if not re.fullmatch(schemas.NAME_PATTERN, body.name):
        raise InputError(
            f"a token cannot be called {body.name[:80]!r}: use up to 64 ASCII letters, digits and ._@-, "
            "and begin with a letter or digit"
        )
    if body.role == "admin" and (body.sites or body.paths):
        raise InputError("a token with the role admin can have no limits, since it could make itself another")
    paths = (plain_path(path_bytes(path)) for path in body.paths)
    return Caller(body.name, body.role, tuple(dict.fromkeys(body.sites)), tuple(dict.fromkeys(paths)))


def _named(tokens: dict[str, Token], name: str) -> Token | None:
    return next((token for token in tokens.values() if token.caller.name == name), None)


def _caller_view(caller: Caller) -> schemas.Caller:
    paths = [path_text(path) or "" for path in caller.paths]
    return schemas.Caller(caller.name, caller.role, list(caller.sites), paths)


def _view(token: Token, now: float) -> schemas.Token:
    holder = asdict(_caller_view(token.caller))
    return schemas.Token(
        **holder, created=token.created, expires=token.expires, expired=token.has_expired(now)
    )
