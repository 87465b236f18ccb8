"""Discovery's packets: LLDP frames that we send out of each port, and the beacons that agents send.

The frames are signed. Those of Ryu's topology app are not, and any host could invent a link with one.
"""

import hmac
import secrets
import struct
from ipaddress import IPv4Address

from quickcast_app.discovery.sightings import Port
from quickcast_app.discovery.tracker import BEACON_PORT

LLDP_TYPE = 0x88CC
# To the nearest bridge, which does not pass it on, from a locally administered address.
_ETHERNET = bytes.fromhex("0180c200000e 025143535400") + LLDP_TYPE.to_bytes(2)
_CHASSIS, _PORT, _LIFETIME, _DESCRIPTION, _END = 1, 2, 3, 6, 0
_LOCALLY_ASSIGNED = b"\x07"
_CHASSIS_AT, _PORT_AT = slice(27, 43), slice(46, 54)  # where their hex digits are in a frame
_IPV4, _UDP = b"\x08\x00", 17
_VLAN_TAGS = b"\x81\x00", b"\x88\xa8", b"\x91\x00"  # 802.1Q, 802.1ad, and what came before that


def _field(kind: int, value: bytes = b"") -> bytes:
    return (kind << 9 | len(value)).to_bytes(2) + value


def _untagged(frame: bytes) -> bytes:
    at = 12
    while frame[at : at + 2] in _VLAN_TAGS:
        at += 4
    return frame[:12] + frame[at:]


class Probes:
    def __init__(self) -> None:
        self._key = secrets.token_bytes(32)

    def frame(self, port: Port) -> bytes:
        fields = _field(_CHASSIS, _LOCALLY_ASSIGNED + b"quickcast:%016x" % port.datapath_id)
        fields += _field(_PORT, _LOCALLY_ASSIGNED + b"%08x" % port.number)
        fields += _field(_LIFETIME, (30).to_bytes(2))
        signature = hmac.digest(self._key, fields, "sha256")[:16].hex().encode()
        return _ETHERNET + fields + _field(_DESCRIPTION, signature) + _field(_END)

    def origin(self, frame: bytes) -> Port | None:
        """The port that we sent the frame out of, or None if it is not ours."""
        frame = _untagged(frame)
        try:
            port = Port(int(frame[_CHASSIS_AT], 16), int(frame[_PORT_AT], 16))
        except ValueError:
            return None
        expected = self.frame(port)
        return port if hmac.compare_digest(frame[: len(expected)], expected) else None


def read_beacon(frame: bytes) -> tuple[bytes, str] | None:
    """Its token and its sender's address."""
    frame = _untagged(frame)
    if len(frame) < 42 or frame[12:14] != _IPV4 or frame[23] != _UDP:
        return None
    datagram = frame[14 + 4 * (frame[14] & 0xF) :]
    port, length = struct.unpack_from("!2xHH", datagram.ljust(8))
    return (datagram[8:length], str(IPv4Address(frame[26:30]))) if port == BEACON_PORT else None
