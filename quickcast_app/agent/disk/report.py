"""What a transfer did to each entry at a receiver. It stays there, and the controller asks for a page at a time."""

import contextlib
import os
import struct
from collections.abc import Iterator
from itertools import islice
from typing import get_args

import msgspec

from quickcast_app.agent.disk.comparison import ORPHAN, Action, Step
from quickcast_app.agent.disk.root import Root, closing
from quickcast_app.agent.disk.state_files import StateFiles, stored_name
from quickcast_app.errors import QuickCastError
from quickcast_app.manifest.entries import Entry, Kind
from quickcast_app.manifest.spool import Records, Scratch
from quickcast_app.messages import Change, ListFiles, Row
from quickcast_app.paths import join, show

_NAMED = 10
_FRAME = 1000
_HEADER = struct.Struct(">16sII")  # the change, and the rows and bytes that follow
_KINDS = {Kind.FILE: "a file", Kind.FOLDER: "a folder", Kind.LINK: "a symbolic link"}


class Report:
    def __init__(self, top: bytes, scratch: Scratch) -> None:
        self.rows: dict[Change, Records[Row]] = {}
        self._top, self._scratch = top, scratch
        self._named: list[str] = []
        self._faults = 0

    def add(self, change: Change, entry: Entry, detail: str = "") -> None:
        if change not in self.rows:
            self.rows[change] = Records(self._scratch, Row)
        self.rows[change].append(row := Row(join(self._top, entry.path), entry.size, detail))
        if change == "failed" and detail != ORPHAN:
            self._faults += 1
            if len(self._named) < _NAMED:
                self._named.append(f"{show(row.path)}: {detail}")

    def add_step(self, step: Step) -> None:
        """A folder's time follows from what is in it, so that is no news."""
        if step.action is Action.FAIL:
            self.add("failed", step.entry, step.cause)
        elif step.action is Action.ADD:
            self.add("added", step.entry)
        elif step.action is not Action.KEEP and (difference := _difference(step)):
            self.add("changed", step.entry, difference[1])

    def add_difference(self, step: Step) -> None:
        if step.action is Action.FAIL:
            self.add("failed", step.entry, step.cause)
        elif step.action is Action.ADD:
            self.add("missing", step.entry)
        elif step.action is not Action.KEEP and (difference := _difference(step)):
            self.add(difference[0], step.entry, difference[1])

    def counts(self) -> dict[Change, int]:
        return {change: len(self.rows[change]) for change in get_args(Change) if change in self.rows}

    def faults(self) -> str:
        more = [f"and {self._faults - len(self._named):,} more"] if self._faults > len(self._named) else []
        return "; ".join(self._named + more)

    def frames(self) -> Iterator[bytes]:
        for change, records in self.rows.items():
            rows = iter(records)
            while frame := list(islice(rows, _FRAME)):
                body = msgspec.msgpack.encode(frame)
                yield _HEADER.pack(change.encode(), len(frame), len(body)) + body


def _difference(step: Step) -> tuple[Change, str] | None:
    entry, old = step.entry, step.old
    assert old
    if old.kind is Kind.UNREADABLE or (old.detail and not old.size and old.kind is Kind.FILE):
        return "content", "the receiver could not read it"
    if entry.kind is not old.kind:
        return "type", f"{_KINDS[entry.kind]} in place of {_KINDS.get(old.kind, 'a special file')}"
    if not entry.same_bytes(old):
        return "content", "its target" if entry.kind is Kind.LINK else "its bytes"
    differing = ["mode"] if entry.mode != old.mode else []
    differing += ["time"] if entry.modified != old.modified and entry.kind is not Kind.FOLDER else []
    if differing:
        return "attributes", f"its {' and '.join(differing)}"
    return None if entry.kind is Kind.FOLDER else ("attributes", "its hard links")


class Reports:
    def __init__(self, root: Root) -> None:
        self.files = StateFiles(root, b"reports-1")  # the number is the format's version

    def save(self, transfer: str, report: Report) -> bool:
        """Returns whether there was room for it."""
        with contextlib.suppress(OSError):
            self.files.write(stored_name(transfer.encode()), report.frames())
            return True
        return False

    def read(self, order: ListFiles) -> list[Row]:
        rows, skip, at = list[Row](), order.skip, 0
        try:
            with closing(self.files.open(stored_name(order.transfer.encode()))) as file:
                while len(rows) < order.limit and (header := os.pread(file, _HEADER.size, at)):
                    change, count, length = _HEADER.unpack(header)
                    if change.rstrip(b"\0") == order.change.encode():
                        if skip < count:
                            body = os.pread(file, length, at + _HEADER.size)
                            rows += msgspec.msgpack.decode(body, type=list[Row])[skip:]
                        skip = max(0, skip - count)
                    at += _HEADER.size + length
        except (FileNotFoundError, ValueError, struct.error):
            raise QuickCastError("it no longer has that report; it keeps each for `--keep-partial`") from None
        return rows[: order.limit]
