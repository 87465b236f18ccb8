"""Names that differ at the source and are one name on a receiver's filesystem."""

import errno

from quickcast_app.agent.disk.root import names_in
from quickcast_app.paths import fold, show


def rival(folder: int, name: bytes) -> bytes | None:
    """The other spelling under which the folder holds `name`, which is known to be taken.

    Inode numbers cannot tell, as FUSE may make one up for each spelling. Only a listing can.
    """
    folded, found = fold(name), None
    for other in names_in(folder):
        if other == name:
            return None
        if fold(other) == folded:
            found = other
    return found


def clash(folder: int, name: bytes) -> OSError:
    if other := rival(folder, name):
        return OSError(errno.EEXIST, f"this filesystem takes it and {show(other)} for one name")
    return OSError(errno.EEXIST, "another entry has taken its name")
