"""What every part of the engineer shares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from quickcast_app.control.fabric import Fabric
from quickcast_app.control.model import Command, Tell
from quickcast_app.control.settings import Settings
from quickcast_app.messages import ToAgent

Offload = Callable[..., Any]  # calls a function with arguments, where it does not hold up other threads


@dataclass
class Context:
    settings: Settings
    fabric: Fabric
    offload: Offload
    now: float
    commands: list[Command] = field(default_factory=list)

    def tell(self, site: str, message: ToAgent) -> None:
        if site in self.fabric.agents:
            self.commands.append(Tell(site, message))
