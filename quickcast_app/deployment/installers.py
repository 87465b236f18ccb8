"""The install.sh of each machine's folder."""

from collections.abc import Iterable
from pathlib import Path
from shlex import quote

from quickcast_app.deployment import places

_START = """\
#!/bin/sh
# {purpose} Run it there as root, and again after each change.
set -eu
fail() {{ echo "Error: $*" >&2; exit 1; }}
[ "$(id -u)" = 0 ] || fail "this needs root. Run: sudo sh $0 $*"
cd "$(dirname "$0")"
PATH=$PATH:/usr/sbin:/sbin
# The mode, the group, the file and its folder.
put() {{
    if [ -e "$4/$3" ] && ! cmp -s "$3" "$4/$3"; then
        install --mode=600 "$4/$3" "$4/$3.old"
        echo "Replacing $4/$3. The old one stays as $3.old"
    fi
    install --mode="$1" --group="$2" "$3" "$4/$3.new"
    mv "$4/$3.new" "$4/$3"
}}
"""


def controller_installer(program: str, private: Iterable[str], public: Iterable[str]) -> str:
    user, etc = places.CONTROLLER_USER, places.CONTROLLER_ETC
    return (
        _START.format(purpose="Installs the QuickCast controller on its machine.")
        + _service_files(program, user, etc, private, public)
        + _start(places.CONTROLLER_UNIT, places.NIGHTLY_UNIT, places.NIGHTLY_TIMER)
    )


def host_installer(program: str, root: str, private: Iterable[str], public: Iterable[str]) -> str:
    user = places.AGENT_USER
    return (
        _START.format(purpose="Installs a site's QuickCast agent on its host.")
        + _service_files(program, user, places.AGENT_ETC, private, public)
        + f"root={quote(root)}\n"
        + f'[ -d "$root" ] || install -d --mode=755 --owner={user} --group={user} "$root"\n'
        + _start(places.AGENT_UNIT)
    )


def switch_installer(controllers: list[str], datapath_id: int) -> str:
    start = _START.format(purpose="Puts a site's Open vSwitch bridge under the QuickCast controller.")
    return f"""{start}
[ $# = 1 ] || fail "name the bridge, which is made if need be. Run: sudo sh $0 BRIDGE"
command -v ovs-vsctl >/dev/null || fail "no Open vSwitch. Run: sudo apt-get install openvswitch-switch"
set -f
targets=
for controller in {" ".join(map(quote, controllers))}; do
    case $controller in
    *:*) address=[$controller] ;;
    *) address=$({{ getent ahostsv4 "$controller" || true; }} | awk '{{ print $1; exit }}') ;;
    esac
    [ -n "$address" ] || fail "this machine cannot resolve the controller's name, $controller"
    targets="$targets ssl:$address:{places.OPENFLOW_PORT}"
done

keys=/etc/openvswitch/quickcast
group=root
! getent group openvswitch >/dev/null || group=openvswitch
install -d --mode=755 $keys
put 644 root ca.pem $keys
# The key goes last. Open vSwitch looks for a new certificate only at the moment that it sees a new key.
put 644 root switch.pem $keys
put 640 $group switch.key $keys
ovs-vsctl set-ssl $keys/switch.key $keys/switch.pem $keys/ca.pem

datapath=netdev
[ ! -d /sys/module/openvswitch ] || datapath=system
ovs-vsctl br-exists "$1" || ovs-vsctl add-br "$1" -- set bridge "$1" datapath_type=$datapath fail_mode=secure
ovs-vsctl set bridge "$1" fail_mode=secure other-config:datapath-id={datapath_id:016x} \\
    -- set-controller "$1" $targets
[ "$(ovs-vsctl get bridge "$1" protocols)" = "[]" ] || ovs-vsctl add bridge "$1" protocols OpenFlow13
for id in $(ovs-vsctl get bridge "$1" controller | tr -d '[],'); do
    ovs-vsctl set controller "$id" connection_mode=out-of-band max_backoff=2000
done
cat wiring.txt
"""


def _service_files(program: str, user: str, etc: Path, private: Iterable[str], public: Iterable[str]) -> str:
    return f"""
[ -d /run/systemd/system ] || fail "this needs systemd. Without it, run the ExecStart line of the unit here yourself"
id {user} >/dev/null 2>&1 ||
    useradd --system --user-group --no-create-home --home-dir /nonexistent --shell /usr/sbin/nologin {user}
program={quote(program)}
runuser -u {user} -- "$program" --help >/dev/null ||
    fail "the user {user} cannot run $program. Install QuickCast there, or give 'quickcast init' --program"
install -d --mode=755 {etc}
for file in {" ".join(private)}; do put 640 {user} $file {etc}; done
for file in {" ".join(public)}; do put 644 root $file {etc}; done
"""


def _start(unit: str, *not_started: str) -> str:
    return f"""\
for file in {" ".join([unit, *not_started])}; do put 644 root $file /etc/systemd/system; done
systemctl daemon-reload
systemctl enable --quiet {unit}
systemctl reset-failed {unit} 2>/dev/null || true
systemctl restart {unit}
echo "Started {unit}. Check it with: sudo $program doctor"
"""
