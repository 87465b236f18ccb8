"""A copy's mode, time, group and ACL."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from quickcast_app.manifest.entries import Entry, Kind

NOT_SET = "could not give {} the source's mode or time: the owner is another user, or the filesystem cannot keep them"
_REFUSALS = {errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL, errno.EOVERFLOW}
_DEFAULT_ACL, _ACCESS_ACL = "system.posix_acl_default", "system.posix_acl_access"
_COARSEST_TIME = 2 * 10**9  # FAT's, in nanoseconds


class Defaults(NamedTuple):
    """What a folder gives to the entries that are made in it."""

    group: int | None
    acl: bytes | None

    @classmethod
    def of(cls, folder: int) -> "Defaults":
        found = os.fstat(folder)
        try:
            acl = os.getxattr(folder, _DEFAULT_ACL)
        except OSError:
            acl = None
        return cls(found.st_gid if found.st_mode & stat.S_ISGID else None, acl)

    def give(self, folder: int) -> bool:
        """Returns whether the folder has them now."""
        if (given := Defaults.of(folder)) == self:
            return True
        with contextlib.suppress(OSError):
            mode = stat.S_IMODE(os.fstat(folder).st_mode) & ~stat.S_ISGID
            if self.group is not None:
                os.fchown(folder, -1, self.group)
            os.fchmod(folder, mode if self.group is None else mode | stat.S_ISGID)
            if self.acl:
                os.setxattr(folder, _DEFAULT_ACL, self.acl)
            elif given.acl:
                os.removexattr(folder, _DEFAULT_ACL)
        return Defaults.of(folder) == self

    def apply(self, file: int) -> None:
        """Makes a file from another folder look as if it had been made in this one."""
        with tolerating_refusal():
            if self.group is not None:
                os.fchown(file, -1, self.group)
            if self.acl:
                os.setxattr(file, _ACCESS_ACL, self.acl)


def resemble(new: int, old: int) -> None:
    """Gives a folder what the receiver has added to the one that it replaces, as far as the agent may."""
    found = os.fstat(old)
    for owner in ((-1, found.st_gid), (found.st_uid, -1)):
        with tolerating_refusal():
            os.fchown(new, *owner)
    with tolerating_refusal():
        for name in {_ACCESS_ACL}.intersection(os.listxattr(new)).difference(os.listxattr(old)):
            os.removexattr(new, name)
        for name in os.listxattr(old):
            with tolerating_refusal():
                os.setxattr(new, name, os.getxattr(old, name))
    unlock(new)


def unlock(folder: int) -> None:
    """Lets the agent change what a folder of its own holds."""
    if (mode := os.fstat(folder).st_mode) & 0o700 != 0o700:
        with tolerating_refusal():
            os.fchmod(folder, stat.S_IMODE(mode) | 0o700)


def set_mode_and_time(descriptor: int, entry: Entry) -> bool:
    """Returns whether they hold: a filesystem may refuse them, ignore them, or have a narrower range of times."""
    found, mode = os.fstat(descriptor), entry.mode
    if entry.kind is Kind.FOLDER:
        mode |= found.st_mode & stat.S_ISGID  # that bit is the receiver's own choice
    if (stat.S_IMODE(found.st_mode), found.st_mtime_ns) == (mode, entry.modified):
        return True
    if stat.S_IMODE(found.st_mode) != mode:
        with tolerating_refusal():
            os.fchmod(descriptor, mode)
    if found.st_mtime_ns != entry.modified:
        with tolerating_refusal():
            os.utime(descriptor, ns=(found.st_atime_ns, entry.modified))
    found = os.fstat(descriptor)
    return stat.S_IMODE(found.st_mode) == mode and abs(found.st_mtime_ns - entry.modified) <= _COARSEST_TIME


def is_refusal(error: OSError) -> bool:
    return error.errno in _REFUSALS


@contextlib.contextmanager
def tolerating_refusal() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_refusal(error):
            raise
