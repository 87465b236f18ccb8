"""Connections from another network namespace, for an agent whose own cannot reach the controller."""

import asyncio
import ctypes
import os
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from quickcast_app.errors import InputError

_CLONE_NEWNET = 0x40000000
_CONNECT_TIMEOUT = 5.0


def loop_dialling_from(namespace: str) -> Callable[[], asyncio.AbstractEventLoop]:
    """`namespace` is a process id, or a file such as /run/netns/NAME. Only TCP connections start there."""
    # A network namespace belongs to a thread, and a socket stays in the one that it was made in.
    visitor = ThreadPoolExecutor(1)
    try:
        visitor.submit(enter, f"/proc/{namespace}/ns/net" if namespace.isdigit() else namespace).result()
    except OSError as error:
        hint = "; that needs root" if isinstance(error, PermissionError) else ""
        raise InputError(f"cannot enter the network namespace {namespace}: {error.strerror}{hint}") from None

    class Loop(asyncio.SelectorEventLoop):
        async def create_connection(self, factory: Any, host: Any, port: Any, **options: Any) -> Any:  # type: ignore[override]
            made = await self.run_in_executor(
                visitor, socket.create_connection, (host, port), _CONNECT_TIMEOUT
            )
            name = host if options.get("ssl") else None
            return await super().create_connection(factory, sock=made, server_hostname=name, **options)

    return Loop


def enter(path: str) -> None:
    """Moves this thread. Sockets that it has made stay where they are."""
    with open(path, "rb") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
