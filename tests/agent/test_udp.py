import asyncio
import contextlib
import random
import socket

import pytest

from quickcast_app.agent.udp import StreamSocket, UdpNetwork
from quickcast_app.packets import SLOT_BYTES, native, portable
from tests.support import free_ports, wait_for
from tests.transport.memory import as_trains, split


@pytest.fixture(autouse=True, params=[native, portable], ids=["native", "portable"])
def packet_path(request, monkeypatch):
    monkeypatch.setattr("quickcast_app.agent.udp.path", request.param)


@pytest.mark.parametrize("batch_sending", [True, False])
@pytest.mark.parametrize("batch_receiving", [True, False])
def test_datagrams_keep_their_bounds_with_or_without_batching(batch_sending, batch_receiving):
    data, feedback = free_ports(2)
    pick = random.Random(0)
    lone = as_trains(pick.randbytes(size) for size in [1472, 40, 40, 40, 900, 1472])
    sent = [(pick.randbytes(50 * 1472 + 100), 1472), *lone, (pick.randbytes(140 * 50), 50)]
    buffer = memoryview(bytearray(8 * SLOT_BYTES))
    with (
        contextlib.closing(StreamSocket("127.0.0.1", "239.192.0.1", feedback, data, batch_sending)) as sender,
        contextlib.closing(
            StreamSocket("127.0.0.1", "239.192.0.1", data, feedback, batch_receiving)
        ) as receiver,
        contextlib.closing(StreamSocket("127.0.0.1", "239.192.0.2", data, feedback)) as bystander,
    ):
        sender.send(sent)
        received = []
        wait_for(
            lambda: received.extend(split(receiver.receive(buffer)[0])) or len(received) >= len(split(sent))
        )
        assert received == split(sent)
        assert bystander.receive(buffer) == sender.receive(buffer) == ([], False)
        assert sender.mtu >= 65_535  # loopback's


def test_datagrams_are_marked_with_the_dscp():
    data, feedback = free_ports(2)
    with (
        contextlib.closing(StreamSocket("127.0.0.1", "239.192.0.1", feedback, data, dscp=8)) as sender,
        socket.socket(type=socket.SOCK_DGRAM) as listener,
    ):
        membership = socket.inet_aton("239.192.0.1") + socket.inet_aton("127.0.0.1")
        listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        listener.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        listener.bind(("239.192.0.1", data))
        listener.settimeout(60)
        sender.send([(b"onetwo", 3)])
        assert [listener.recvmsg(10, 32)[1][0][2][0] >> 2 for _ in range(2)] == [8, 8]


def test_no_datagram_is_lost_between_polling_a_socket_and_waiting_for_it():
    async def play():
        data, feedback = free_ports(2)
        reads, sent = [], [number.to_bytes(2) * 700 for number in range(300)]
        receiver = UdpNetwork().open(
            "127.0.0.1", "239.192.0.1", (data, feedback), 0, lambda trains: reads.append(split(trains))
        )
        with (
            contextlib.closing(receiver),
            contextlib.closing(StreamSocket("127.0.0.1", "239.192.0.1", feedback, data)) as sender,
        ):
            for part in (sent[:100], sent[100:101], sent[101:200], sent[200:]):
                for datagram in part:
                    sender.send([(datagram, len(datagram))])
                    await asyncio.sleep(0)
                while not reads or reads[-1][-1] != part[-1]:
                    await asyncio.sleep(0.03)  # long enough for it to go back to waiting for the socket
        assert [datagram for read in reads for datagram in read] == sent

    asyncio.run(asyncio.wait_for(play(), 60))
