#!/usr/bin/env python3
"""Opens a QuickCast topology at the `mininet>` prompt, against a remote controller. See docs/lab.md.

    sudo python3 plain.py TOPOLOGY
    sudo mn --custom plain.py --topo gscale

`mn` runs on the system's Python, so this file imports only Mininet and the standard library.
"""

from __future__ import annotations

import argparse
import contextlib
import inspect
import json
import os
import shlex
import shutil
import subprocess
import sys
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NoReturn

_HERE = Path(inspect.getfile(lambda: None)).resolve()  # `mn --custom` sets no __file__
_NETEM_PACKETS = 100_000  # its own 1,000 would hold a long link to a low rate


def _exit_with(message: str, status: int = 1) -> NoReturn:
    """Not by an exception, at which `mn` would run its cleanup and kill the user's ryu-manager."""
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(status)


try:
    import mininet.cli
    from mininet.link import TCLink
    from mininet.log import error, output, setLogLevel
    from mininet.net import Mininet
    from mininet.node import Host, RemoteController
    from mininet.topo import Topo
except ImportError:
    _exit_with(
        f"this Python has no Mininet. Run: sudo apt-get install mininet && sudo /usr/bin/python3 {shlex.join(sys.argv)}"
    )


@lru_cache  # not `cache`, which the Python of Mininet's own virtual machine lacks
def _quickcast_python() -> str:
    """This one, the checkout's, that of the environment that this file is installed in, or the PATH's."""
    candidates = [Path(sys.executable), _HERE.parents[1] / ".venv/bin/python"]
    candidates += [folder / "bin/python" for folder in _HERE.parents if (folder / "pyvenv.cfg").exists()]
    if command := shutil.which("quickcast"):
        candidates.append(Path(command).resolve().with_name("python"))
    probe = ["-P", "-c", "import quickcast_app.mininet_scripts"]
    for python in filter(Path.exists, candidates):
        if subprocess.run([str(python), *probe], capture_output=True).returncode == 0:
            return str(python)
    _exit_with(f"QuickCast is not installed. Run: {_HERE.parents[1] / 'run'} setup")


class SiteHost(Host):
    """A host inherits the machine's rp_filter, which drops a source that it has no route to."""

    def config(self, **params: Any) -> Any:
        result = super().config(**params)
        for scope in ("all", self.defaultIntf()):
            self.cmd(f"echo 0 >/proc/sys/net/ipv4/conf/{scope}/rp_filter")
        return result


class UserspaceHost(SiteHost):
    """With checksum offload on, the userspace datapath delivers UDP and TCP with a wrong checksum."""

    def config(self, **params: Any) -> Any:
        result = super().config(**params)
        self.cmd("ethtool -K", self.defaultIntf(), "tx off")
        return result


class QuickCastTopo(Topo):
    """A switch and its hosts for each site, wired as the controller expects of the same topology."""

    def build(
        self, file: str, datapath: str | None = None, dir: str = "quickcast-mininet", delay: object = None
    ) -> None:
        self.source, self.folder = str(file), Path(str(dir)).resolve()
        self.datapath = datapath or ("kernel" if Path("/sys/module/openvswitch").exists() else "user")
        if self.datapath not in ("kernel", "user"):
            _exit_with(f"the datapath is kernel or user, not {datapath!r}", 2)
        command = [_quickcast_python(), "-P", "-m", "quickcast_app.mininet_scripts.layout", self.source]
        command += [] if delay is None else [str(delay)]
        described = subprocess.run(command, stdout=subprocess.PIPE)
        if described.returncode:
            sys.exit(described.returncode)
        self.layout = json.loads(described.stdout)
        for name, params in self.layout["nodes"].items():
            if params.get("isSwitch"):
                self.addNode(name, datapath=self.datapath, failMode="secure", **params)
            elif self.datapath == "user":
                self.addNode(name, cls=UserspaceHost, **params)
            else:
                self.addNode(name, cls=SiteHost, **params)
        delays = {frozenset(ends): seconds for *ends, seconds in self.layout["delays"]}
        for link in self.layout["links"]:
            if seconds := delays.get(frozenset((link["node1"], link["node2"]))):
                link.update(cls=TCLink, delay=f"{seconds * 1e6:.0f}us", max_queue_size=_NETEM_PACKETS)
            self.addLink(**link)


class QuickCastPrompt(mininet.cli.CLI):
    """Mininet's prompt, with the commands `sites` and `agents`. The agents end with it."""

    def __init__(self, net: Any, **options: Any) -> None:
        self._topo = net.topo
        self._hosts = net.topo.layout["hosts"] if isinstance(net.topo, QuickCastTopo) else {}
        self._agents: dict[str, subprocess.Popen[bytes]] = {}
        try:
            super().__init__(net, **options)
        finally:
            for agent in self._agents.values():
                agent.terminate()
            for agent in self._agents.values():
                agent.wait()

    def run(self) -> None:
        if self._hosts:
            self._greet()
        super().run()

    def do_sites(self, _line: str) -> None:
        """List each host with its switch, its name here and whether its agent runs."""
        for site, names in self._hosts.items():
            agent = "agent running" if self._has_agent(site) else "no agent"
            output(f"{names['switch']:10}{names['host']:6}{agent:15}{site}\n")

    def do_agents(self, line: str) -> None:
        """Start QuickCast agents on these hosts or sites, or on all.
        Usage: agents [SITE ...] [options of `quickcast agent`]"""
        try:
            words = shlex.split(line)
            count = next((index for index, word in enumerate(words) if word.startswith("--")), len(words))
            named = [] if count else list(self._hosts)
            for word in words[:count]:
                if not (meant := [name for name, it in self._hosts.items() if word in (name, it["site"])]):
                    raise ValueError(f"unknown site {word!r}; `sites` lists them")
                named += meant
            for host in named:
                if not self._has_agent(host):
                    self._start_agent(host, words[count:])
        except (ValueError, OSError) as problem:
            error(f"Error: {problem}\n")

    def _greet(self) -> None:
        topo = self._topo
        serve = [_quickcast_python(), "-m", "quickcast_app", "serve", "--topology", topo.source]
        if topo.layout["link_rate"]:
            serve += ["--link-rate", f"{topo.layout['link_rate'] / 1e6:g}M"]
        output(f"*** The switches use the {topo.datapath} datapath.\n")
        output(f"*** If no controller runs yet: {shlex.join(serve)}\n")
        if topo.layout["eager_agents"]:
            self.do_agents("")
            output("*** Every host runs an agent.")
        else:
            output("*** Start the agents that you need with `agents SITE ...`.")
        output(f" Their roots are in {topo.folder}/sites\n")

    def _has_agent(self, site: str) -> bool:
        return site in self._agents and self._agents[site].poll() is None

    def _start_agent(self, site: str, options: list[str]) -> None:
        names = self._hosts[site]
        root, logs = self._topo.folder / "sites" / names["folder"], self._topo.folder / "logs"
        _make_folder(root)
        _make_folder(logs)
        command = [
            _quickcast_python(),
            "-P",
            "-m",
            "quickcast_app",
            "agent",
            f"--site={site}",
            f"--root={root}",
        ]
        command += [f"--controller={each.IP()}" for each in self.mn.controllers[:1]]
        command += [f"--controller-netns={os.getpid()}", *options]
        with (logs / f"{names['folder']}.log").open("ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._agents[site] = self.mn[names["host"]].popen(command, **streams)


def _make_folder(path: Path) -> None:
    """For the user behind sudo, who will put files in it."""
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir()
        os.chown(path, int(os.environ.get("SUDO_UID", -1)), int(os.environ.get("SUDO_GID", -1)))


def _check_machine() -> None:
    os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
    packages = {
        "mnexec": "mininet",
        "ovs-vsctl": "openvswitch-switch",
        "ethtool": "ethtool",
        "ifconfig": "net-tools",
    }
    if missing := [package for program, package in packages.items() if not shutil.which(program)]:
        _exit_with(f"Mininet needs more packages. Run: sudo apt-get install {' '.join(missing)}")
    if os.geteuid() != 0:
        _exit_with(f"Mininet needs root. Run: sudo {shlex.join([sys.executable, *sys.argv])}")
    if subprocess.run(["ovs-appctl", "--timeout=5", "version"], capture_output=True).returncode:
        _exit_with("Open vSwitch is not running. Run: sudo service openvswitch-switch start")


def open_prompt() -> None:
    parser = argparse.ArgumentParser(
        description="Open a topology at the mininet> prompt, against a remote controller."
    )
    parser.add_argument("topology", help="gscale, cogent or a file")
    parser.add_argument("--ip", default="127.0.0.1", help="the controller's address (%(default)s)")
    parser.add_argument("--port", type=int, default=6653, help="its port for OpenFlow (%(default)s)")
    parser.add_argument("--datapath", choices=["kernel", "user"], help="(kernel, where its module is loaded)")
    parser.add_argument(
        "--dir", default="quickcast-mininet", help="for the agents' roots and logs (%(default)s)"
    )
    parser.add_argument("--delay", metavar="geo|TIME", help="each link's, one way (the topology's own)")
    options = parser.parse_args()
    topo = QuickCastTopo(options.topology, options.datapath, options.dir, options.delay)
    _check_machine()
    setLogLevel("info")
    net = Mininet(topo, controller=partial(RemoteController, ip=options.ip, port=options.port), build=False)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            net.start()
            QuickCastPrompt(net)
    finally:
        net.stop()


# What `mn --custom` takes from this file. Without a controller it would make learning switches of a mesh.
topos = {
    "gscale": partial(QuickCastTopo, "gscale"),
    "cogent": partial(QuickCastTopo, "cogent"),
    "quickcast": QuickCastTopo,
}
CLI = QuickCastPrompt


def findController() -> Any:
    return RemoteController


if __name__ == "__main__":
    open_prompt()
