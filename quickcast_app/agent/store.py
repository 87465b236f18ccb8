"""Where an agent keeps the data that it sends and receives."""

from dataclasses import dataclass

from quickcast_app.agent.root import Root
from quickcast_app.agent.system import Workers


@dataclass(frozen=True)
class DiskStore:
    root: Root
    workers: Workers
