"""Named tokens, and what the holder of each may do."""

import hashlib
from collections.abc import Iterable
from typing import Literal

import msgspec

from quickcast_app.control.model import Order
from quickcast_app.errors import InputError
from quickcast_app.network.topology import Topology
from quickcast_app.paths import is_within, show, split_path

Role = Literal["read", "send", "admin"]
ROLES: tuple[Role, ...] = ("read", "send", "admin")  # each may do what those before it may


class Forbidden(InputError):
    """The request is beyond its token."""


class Caller(msgspec.Struct, frozen=True):
    """Who makes a request. `sites` may name hosts too. None means all of them, and so for `paths`."""

    name: str | None
    role: Role
    sites: tuple[str, ...] = ()
    paths: tuple[bytes, ...] = ()

    def require_role(self, role: Role) -> None:
        if ROLES.index(self.role) < ROLES.index(role):
            raise Forbidden(f"this needs the role {role}, and the token {self.name} has the role {self.role}")

    def require_sites(self, sites: Iterable[str], topology: Topology) -> None:
        for site in sites if self.sites else ():
            if not covers(self.sites, site, topology):
                kind = "site" if topology.site_of(site) == site else "host"
                raise Forbidden(
                    f"the token {self.name} may not use the {kind} {site[:80]!r}, only {', '.join(self.sites)}"
                )

    def require_order(self, order: Order, topology: Topology) -> None:
        self.require_sites((order.source, *order.receivers), topology)
        for path in (order.path, order.dest, *order.options.basis) if self.paths else ():
            if path is not None and not any(is_within(plain_path(path), top) for top in self.paths):
                allowed = ", ".join(map(show, self.paths))
                raise Forbidden(
                    f"the token {self.name} may not use the path {show(path[:300])}, only what is in {allowed}"
                )

    def sees(self, order: Order, topology: Topology) -> bool:
        """A sender sees only its own. A reader has none, and sees what lies wholly within its limits."""
        if self.role != "read":
            return self.role == "admin" or order.submitter == self.name
        try:
            self.require_order(order, topology)
        except Forbidden:
            return False
        return True


def covers(limits: tuple[str, ...], name: str, topology: Topology) -> bool:
    """A site covers its hosts, and they together cover it."""
    if not limits or topology.site_of(name) in limits:
        return True
    return all(host in limits for host in topology.hosts_named(name))


ADMINISTRATOR = Caller("administrator", "admin")  # has the setting `token`
ANYONE = Caller(None, "admin")  # where that is not set


class Token(msgspec.Struct, frozen=True):
    caller: Caller
    created: float
    expires: float | None

    def has_expired(self, now: float) -> bool:
        return self.expires is not None and now >= self.expires


# By the digest of the secret. It is replaced and never changed, so any thread may read it.
Tokens = dict[str, Token]


def digest(secret: str) -> str:
    """A secret is 256 random bits, so neither salt nor a slow hash would add anything."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def without(tokens: Tokens, name: str) -> Tokens:
    return {key: token for key, token in tokens.items() if token.caller.name != name}


def plain_path(path: bytes) -> bytes:
    return b"/".join(split_path(path))
