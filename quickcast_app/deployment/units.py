"""The systemd units. Users' text reaches them only through `_word`."""

import re
from collections.abc import Sequence

from quickcast_app.deployment import places

_CONFINEMENT = """\
NoNewPrivileges=yes
CapabilityBoundingSet=
ProtectSystem=strict
ProtectHome=read-only
PrivateDevices=yes
ProtectKernelTunables=yes
ProtectKernelModules=yes
ProtectControlGroups=yes
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
RestrictNamespaces=yes
LockPersonality=yes
"""


def controller_service(program: str, observe_links: bool) -> str:
    options = ["--config-file", str(places.CONTROLLER_CONFIG)]
    if observe_links:
        options.append("--observe-links")
    return f"""\
[Unit]
Description=QuickCast controller
Wants=network-online.target
After=network-online.target

[Service]
Type=exec
User={places.CONTROLLER_USER}
ExecStart={_command(program, "serve", *options)}
Restart=always
RestartSec=2
# Status 2 is a mistake in the configuration.
RestartPreventExitStatus=2
StateDirectory={places.DATABASE.parent.name}
StateDirectoryMode=0700
CacheDirectory=quickcast
Environment=NUMBA_CACHE_DIR=/var/cache/quickcast
PrivateTmp=yes
{_CONFINEMENT}
[Install]
WantedBy=multi-user.target
"""


def agent_service(program: str, root: str) -> str:
    return f"""\
[Unit]
Description=QuickCast agent
Wants=network-online.target
After=network-online.target
RequiresMountsFor={_word(root)}

[Service]
Type=exec
User={places.AGENT_USER}
ExecStart={_command(program, "agent", "--config-file", str(places.AGENT_CONFIG))}
Restart=always
RestartSec=2
# Status 2 is a mistake in the configuration, or a refusal by the controller.
RestartPreventExitStatus=2
ReadWritePaths={_word(root)}
{_CONFINEMENT}
[Install]
WantedBy=multi-user.target
"""


def nightly_service(program: str, what: str, receivers: Sequence[str], options: Sequence[str]) -> str:
    # Not `--to all`, which would wait for the sites that have no agent.
    command = _command(
        program, "send", *(f"--to={site}" for site in receivers), "--timeout=23h", *options, "--", what
    )
    return f"""\
[Unit]
Description=QuickCast nightly transfer
After={places.CONTROLLER_UNIT}
StartLimitIntervalSec=12h
StartLimitBurst=5

[Service]
Type=oneshot
User={places.CONTROLLER_USER}
Environment=QUICKCAST_URL=https://localhost:{places.REST_PORT}
Environment=QUICKCAST_CA={places.CONTROLLER_ETC}/ca.pem
Environment=QUICKCAST_TOKEN_FILE={places.CONTROLLER_ETC}/token
ExecStart={command}
# Another try sends only what is still missing.
Restart=on-failure
RestartSec=10min
PrivateTmp=yes
{_CONFINEMENT}"""


NIGHTLY_TIMER = """\
[Unit]
Description=QuickCast nightly transfer

[Timer]
OnCalendar=02:00
Persistent=true

[Install]
WantedBy=timers.target
"""


def _command(program: str, *arguments: str) -> str:
    """systemd expands variables in the arguments, and not in the program's path."""
    return " ".join(map(_word, [program, *(each.replace("$", "$$") for each in arguments)]))


def _word(text: str) -> str:
    """`text` is printable."""
    if re.fullmatch(r"[\w/.:=@+-]+", text, re.ASCII):
        return text
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text).replace("%", "%%") + '"'
