"""Bare machines for docs/deployment.md, cabled as its topology says and joined by a management network."""

import contextlib
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from tests.machine import machine
from tests.support import PROJECT

CONTROLLER = "controller.example.net"
# In place of the guide's pip install, which tests/test_install.py covers.
_INSTALL = f"""
ln -s {sys.prefix} /opt/quickcast
ln -s /opt/quickcast/bin/quickcast /usr/local/bin/
"""
# The units have a /tmp of their own, and this checkout may lie in the machine's.
_SHOW_CHECKOUT = f"""
mkdir /etc/systemd/system/quickcast-.service.d
printf '[Service]\\nBindReadOnlyPaths={PROJECT} {sys.prefix}\\n' >/etc/systemd/system/quickcast-.service.d/test.conf
"""


def each(step, items):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(step, items))


@contextlib.contextmanager
def bare_machines(folder, wiring, agents):
    with contextlib.ExitStack() as stack:

        def new(name, systemd=False):
            (folder / name).mkdir()
            return stack.enter_context(machine(folder / name, systemd=systemd))

        yield Rehearsal(
            wiring,
            operator=new("operator"),
            controller=new("controller", systemd=True),
            switches={site: new(f"switch-{index}") for index, site in enumerate(wiring)},
            hosts={site: new(f"host-{index}", systemd=True) for index, site in enumerate(agents)},
        )


class Rehearsal:
    """Every machine's eth0 is for management. A switch's port N is its ethN, and a host's is eth1."""

    def __init__(self, wiring, operator, controller, switches, hosts):
        self.wiring, self.operator, self.controller = wiring, operator, controller
        self.switches, self.hosts = switches, hosts
        self.deployment = operator.folder / "quickcast-deployment"
        operator.run("ip link add eth0 type bridge")
        for number, box in enumerate([operator, controller, *switches.values(), *hosts.values()], start=1):
            if box is not operator:
                _cable(operator, f"to{number}", box, "eth0")
                operator.run(f"ip link set to{number} master eth0 up")
            box.run(
                f"ip address add 192.168.50.{number}/24 dev eth0; ip link set eth0 up\n"
                f"echo 192.168.50.2 {CONTROLLER} >>/etc/hosts\n{_INSTALL}"
            )
        for site, wired in wiring.items():
            for other in [other for other in wired.ports if site < other]:
                far = f"eth{wiring[other].ports[site]}"
                _cable(switches[site], f"eth{wired.ports[other]}", switches[other], far)
            if site in hosts:
                _cable(switches[site], f"eth{wired.host_port}", hosts[site], "eth1")
        for box in (controller, *hosts.values()):
            box.run(_SHOW_CHECKOUT)
        each(lambda box: box.start_open_vswitch(), switches.values())

    def hand_over(self, place, box):
        """A machine gets only its own folder."""
        copy = box.folder / (self.deployment / place).name
        shutil.copytree(self.deployment / place, copy, dirs_exist_ok=True)

    def operate(self, script, status=0):
        return self.operator.run(f". quickcast-deployment/operator/env.sh\n{script}", status)


def _cable(box, name, other, other_name):
    ends = [name, "netns", str(box.pid), "type", "veth", "peer", other_name, "netns", str(other.pid)]
    subprocess.run(["ip", "link", "add", *ends], check=True)
