"""What a route is. A handler's signature says what it takes and gives, for the checks and for OpenAPI alike."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, get_type_hints

from quickcast_app.control.commands import Request
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Transfer
from quickcast_app.control.tokens import Role, Tokens
from quickcast_app.messages import Answer, Question
from quickcast_app.openflow.comparison import Comparison
from quickcast_app.openflow.readback import HeldGroup

Result = TypeVar("Result")
Handler = TypeVar("Handler", bound=Callable[..., Any])
JSON = "application/json"
NOT_STORED = {503: "The database cannot take the change, so nothing has changed"}


class Controller(Protocol):
    framework: str

    def now(self) -> float: ...

    def tokens(self) -> Tokens:
        """It takes no turn of the loop."""

    def call(self, action: Callable[[TrafficEngineer], Result]) -> Result:
        """Runs `action` on the loop and returns its result, or raises its exception. It must change nothing."""

    def request(
        self, ask: Callable[[TrafficEngineer], Request], view: Callable[[TrafficEngineer, Request], Result]
    ) -> Result:
        """Makes a change, and returns the view of it once it is saved. Raises QuickCastError if it cannot be."""

    def offload(self, function: Callable[[], Result], /) -> Result:
        """Calls a function that computes for long, while the loop goes on."""

    def hand_over(self) -> str:
        """Makes the standby active, and returns its URL."""

    def watch_links(self) -> None:
        """Has the links' use measured more often for a while."""

    def read_groups(self, site: str) -> list[HeldGroup]:
        """Raises QuickCastError if the switch is absent or silent."""

    def compare(self, transfer: Transfer) -> list[Comparison]:
        """Asks the switches what they hold for its open streams."""

    def ask(self, site: str, question: Callable[[int], Question]) -> Answer:
        """`question` takes its number. Raises QuickCastError if the agent is absent, too old or silent."""


@dataclass(frozen=True)
class Operation:
    """A handler may take the path's parameters, `controller`, `caller`, `body`, `query` and `idempotency_key`."""

    method: str
    path: str
    handler: Callable[..., Any]
    takes: dict[str, Any]
    gives: Any
    status: int
    media_type: str
    errors: dict[int, str]
    role: Role  # the least that may use it

    @property
    def description(self) -> str:
        return inspect.getdoc(self.handler) or ""


@dataclass
class Operations:
    by_path: dict[str, dict[str, Operation]] = field(default_factory=dict)

    def __call__(
        self,
        method: str,
        path: str,
        errors: dict[int, str] | None = None,
        status: int = 200,
        media_type: str = JSON,
        role: Role | None = None,
    ) -> Callable[[Handler], Handler]:
        """`errors` are those beyond what any route with such a signature can answer.

        Unless `role` says otherwise, anyone may read and only an admin may change.
        """
        least: Role = role or ("read" if method == "GET" else "admin")

        def register(handler: Handler) -> Handler:
            takes = get_type_hints(handler)
            gives = takes.pop("return")
            operation = Operation(
                method, path, handler, takes, gives, status, media_type, errors or {}, least
            )
            self.by_path.setdefault(path, {})[method] = operation
            return handler

        return register


route = Operations()
