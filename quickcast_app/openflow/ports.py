"""Which of a switch's ports can carry a stream."""

from collections.abc import Iterable
from typing import Any

# From the OpenFlow 1.3.5 specification, section 7.2.1.
_PORT_DOWN, _NO_RECV, _NO_FWD = 1, 4, 32
_LINK_DOWN, _BLOCKED, _LIVE = 1, 2, 4


class Ports:
    """BFD, CFM and LACP show a fault only by clearing LIVE. But some switches set it on few ports, or on none."""

    def __init__(self) -> None:
        self._ports: dict[int, Any] = {}
        self._ever_live: set[int] = set()

    def replace(self, ports: Iterable[Any]) -> None:
        self._ports = {}
        for port in ports:
            self.update(port)
        if not any(port.state & _LIVE for port in self._ports.values()):
            self._ever_live.clear()  # another kind of switch may have taken its place

    def update(self, port: Any) -> None:
        self._ports[port.port_no] = port
        if port.state & _LIVE:
            self._ever_live.add(port.port_no)

    def delete(self, number: int) -> None:
        self._ports.pop(number, None)
        self._ever_live.discard(number)

    def working(self, live_on_all: bool) -> frozenset[int]:
        """With `live_on_all`, the switch is known to set LIVE on every working port if it does on any."""
        needs_live = self._ports if live_on_all and self._ever_live else self._ever_live
        return frozenset(
            number
            for number, port in self._ports.items()
            if not (port.config & (_PORT_DOWN | _NO_RECV | _NO_FWD) or port.state & (_LINK_DOWN | _BLOCKED))
            and (port.state & _LIVE or number not in needs_live)
        )
