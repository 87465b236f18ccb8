"""Where a deployment's files go on its machines, and who runs it there."""

from pathlib import Path

CONTROLLER_USER, AGENT_USER = "quickcast", "quickcast-agent"
CONTROLLER_ETC, AGENT_ETC = Path("/etc/quickcast"), Path("/etc/quickcast-agent")
CONTROLLER_CONFIG, AGENT_CONFIG = CONTROLLER_ETC / "quickcast.conf", AGENT_ETC / "agent.toml"
DATABASE = Path("/var/lib/quickcast/transfers.db")
CONTROLLER_UNIT, AGENT_UNIT = "quickcast-controller.service", "quickcast-agent.service"
NIGHTLY_UNIT, NIGHTLY_TIMER = "quickcast-nightly.service", "quickcast-nightly.timer"
REST_PORT, OPENFLOW_PORT = 8080, 6653
