"""The work that is done for every datagram: sealing, opening, sending and receiving.

native.c does it without the GIL. portable.py does the same where that was not built, and is its test oracle.
A *train* is datagrams end to end, with the size of each. Only the last may be shorter.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Literal

Bytes = bytes | memoryview
Train = tuple[Bytes, int]
# Datagrams that follow each other: kind, origin, first number, offset, their bodies, and the size of each body.
Run = tuple[int, int, int, int, bytes, int]

SLOT_BYTES = 1 << 16  # of the buffer, for each message that `receive` may take
PATH_VARIABLE = "QUICKCAST_PACKET_PATH"


def _choose() -> tuple[Literal["native", "portable"], str]:
    if os.environ.get(PATH_VARIABLE) == "portable":
        return "portable", f"{PATH_VARIABLE} says so"
    try:
        import_module(f"{__name__}.native")
    except ModuleNotFoundError:
        return "portable", "the C extension was not built"
    except ImportError as error:
        return "portable", f"the C extension does not load: {error}"
    return "native", ""


PATH, WHY_PORTABLE = _choose()
if TYPE_CHECKING:
    from quickcast_app.packets import portable as path
else:
    path = import_module(f"{__name__}.{PATH}")

__all__ = ["PATH", "SLOT_BYTES", "WHY_PORTABLE", "Bytes", "Run", "Train", "path"]
