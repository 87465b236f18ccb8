"""What every part of the engineer shares."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from quickcast_app.control.fabric import Fabric
from quickcast_app.control.model import Command, Tell
from quickcast_app.control.statistics import Histogram, Statistics
from quickcast_app.messages import ToAgent, Welcome
from quickcast_app.settings import Settings

Offload = Callable[..., Any]  # calls a function with arguments, where it does not hold up other threads


@dataclass
class Context:
    settings: Settings
    fabric: Fabric
    offload: Offload
    stopwatch: Callable[[], float]
    now: float
    statistics: Statistics = field(default_factory=Statistics)
    commands: list[Command] = field(default_factory=list)

    @contextmanager
    def timed(self, histogram: Histogram) -> Iterator[None]:
        began = self.stopwatch()
        yield
        histogram.add(self.stopwatch() - began)

    def welcome(self, site: str) -> None:
        self.tell(
            site, Welcome(self.fabric.host_address(site), self.settings.slot, self.settings.stall_limit)
        )

    def tell(self, site: str, message: ToAgent) -> None:
        if site in self.fabric.agents:
            self.commands.append(Tell(site, message))
