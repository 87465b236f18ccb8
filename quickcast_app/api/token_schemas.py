"""The API's documents about tokens."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from quickcast_app.api.schemas import Time

Role = Literal["read", "send", "admin"]
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._@-]{0,63}$"


class TokenRequest(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """With no `sites` it may use all of them, and so for `paths`."""

    name: Annotated[str, Meta(description="Up to 64 ASCII letters, digits and ._@-")]
    role: Role = "send"
    sites: Annotated[list[str], Meta(max_length=10_000)] = []
    paths: Annotated[list[str], Meta(max_length=100, description="Files or folders in agents' roots")] = []
    expires: Annotated[float, Meta(ge=0, le=1e11, description="seconds since 1970")] | None = None


class Token(Struct):
    name: str
    role: Role
    sites: list[str]
    paths: list[str]
    created: Time
    expires: Time | None
    expired: bool


class NewToken(Token):
    """`token` is the secret. Only its hash is kept, so it is never shown again."""

    token: str


class TokenList(Struct):
    tokens: list[Token]


class Caller(Struct):
    """`name` is null where the controller has no `token` set."""

    name: str | None
    role: Role
    sites: list[str]
    paths: list[str]
