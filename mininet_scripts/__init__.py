"""The lab: a WAN emulated on Mininet and a private Open vSwitch."""
