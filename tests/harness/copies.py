"""Makes and alters a schedule's files, and knows which bytes each receiver should end with."""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

from quickcast_app import messages as m
from tests.harness.invariants import require

_SIZES = (0, 300, 300, 9_000, 9_000, 30_000, 70_000)
_TWO_BLOCKS = 270_000
# These overlap, and agree on which names are folders.
_SHARED_FOLDERS, _SHARED_FILES = ("shared", "shared/sub"), ("shared/f", "shared/sub/f")


@dataclass(eq=False)
class Copy:
    """One transfer's files. Their names are relative to `path`, and a lone file's is empty."""

    source: str
    receivers: list
    path: str
    dest: str
    versions: dict  # by name, the contents that the source's scan can have found, oldest first
    held: list = field(default_factory=list)  # the site and name of each file that was there before
    scans: dict = field(default_factory=dict)  # by manifest, how many versions each file had had by then
    excused: set = field(default_factory=set)  # the sites where a user altered it when it was already whole
    confirmed: dict = field(default_factory=dict)  # by site, the agent that last said that it was done


class Copies:
    def __init__(self, world, pick):
        self._world, self._pick = world, pick
        self._copies = {}  # by transfer, in order of submission
        self._by_hand = defaultdict(list)  # by site and path
        self._numbers = itertools.count(1)
        for site, host in world.hosts.items():
            host.on_said = partial(self._heard, site)

    def make(self, source, receivers, overlapping):
        """Writes a file or a folder at the source. Some receivers already hold a part of it."""
        pick, number = self._pick, next(self._numbers)
        is_folder = pick.random() < 0.5
        dest = pick.choice(_SHARED_FOLDERS if is_folder else _SHARED_FILES) if overlapping else f"to{number}"
        copy = Copy(source, receivers, f"from{number}", dest, {})
        for name in ("/f", "/sub/f") if is_folder else ("",):
            data = pick.randbytes(_TWO_BLOCKS if pick.random() < 0.02 else pick.choice(_SIZES))
            copy.versions[name], modified = [data], next(self._numbers)
            self._disk(source).write(copy.path + name, data, modified)
            if not overlapping and pick.random() < 0.4:
                held = pick.choice([(data, modified), (data[::-1], 0)])
                copy.held.append((site := pick.choice(receivers), name))
                self._disk(site).write(dest + name, *held)
        return copy

    def expect(self, transfer, copy):
        self._copies[transfer.id] = copy
        for message in self._world.said[copy.source]:  # a quick scan ends before the submission's reply
            if isinstance(message, m.Prepared) and message.transfer == transfer.id:
                self._heard(copy.source, message)
        for site in copy.receivers:
            for message in self._world.said[site]:
                if isinstance(message, m.Received) and message.transfer == transfer.id:
                    self._heard(site, message)

    def alter_source(self):
        if self._copies:
            copy = self._pick.choice(list(self._copies.values()))
            name, versions = self._pick.choice(list(copy.versions.items()))
            versions.append(self._pick.randbytes(len(versions[-1]) + self._pick.choice([0, 1])))
            self._disk(copy.source).write(copy.path + name, versions[-1], next(self._numbers))

    def alter_receiver(self):
        if self._copies:
            chosen = list(self._copies.values())[-1]
            site, name = self._pick.choice(
                chosen.held or list(itertools.product(chosen.receivers, chosen.versions))
            )
            for copy in self._copies.values():
                if not self._wrong_files(copy, site):
                    copy.excused.add(site)
            data = self._pick.randbytes(len(chosen.versions[name][0]))
            self._by_hand[site, chosen.dest + name].append(data)
            self._disk(site).write(chosen.dest + name, data, next(self._numbers))

    def check_shown(self, view):
        if copy := self._copies.get(view.id):
            done = {receiver.site for receiver in view.receivers if receiver.state == "done"}
            require(done <= copy.confirmed.keys(), "only a receiver's agent makes it done", view)

    def check_at_rest(self, views):
        """Each file is that of the last transfer to be done there, or of a later one that got part of the way."""
        allowed, earlier = {}, defaultdict(list)
        for view in views:
            for receiver in view.receivers if (copy := self._copies.get(view.id)) else ():
                for name in copy.versions:
                    place, versions = (receiver.site, copy.dest + name), _scanned(copy, name)
                    earlier[place] += versions
                    if receiver.state == "done":
                        allowed[place] = versions
                    elif place in allowed:
                        allowed[place] += versions
        for (site, path), versions in allowed.items():
            found = self._disk(site).read(path)
            if found not in versions + self._by_hand[site, path]:
                require(found in earlier[site, path], "a copy stays as it was made", (site, path))
                require(False, "the later submission wins", (site, path))

    def _heard(self, site, message):
        if not (copy := self._copies.get(getattr(message, "transfer", None))):
            return
        agent = self._world.hosts[site].agent
        if isinstance(message, m.Prepared):
            copy.scans.setdefault(message.content, {name: len(had) for name, had in copy.versions.items()})
        elif isinstance(message, m.Received) and not message.error and copy.confirmed.get(site) is not agent:
            copy.confirmed[site] = agent
            wrong = [] if site in copy.excused else self._wrong_files(copy, site)
            require(not wrong, "done is true", (site, wrong))

    def _wrong_files(self, copy, site):
        disk = self._disk(site)
        return [
            copy.dest + name
            for name in copy.versions
            if disk.read(copy.dest + name) not in _scanned(copy, name)
        ]

    def _disk(self, site):
        return self._world.hosts[site].disk


def _scanned(copy, name):
    return copy.versions[name][: max((counts[name] for counts in copy.scans.values()), default=0)]
