"""What the controller may ask an agent outside any transfer."""

import socket

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.agent import Agent
from quickcast_app.agent.disk.root import Root
from quickcast_app.agent.disk.store import DiskStore
from quickcast_app.agent.udp import UdpNetwork
from tests.agent.rig import Clock, Workers


@pytest.fixture
def ask(source):
    def answers(question):
        said, clock = [], Clock()
        workers = Workers(clock)
        Agent(DiskStore(Root(source), workers), UdpNetwork(), clock, said.append).obey(question)
        workers.drain()
        return said

    return answers


def test_a_folders_size_is_that_of_its_files_and_links_are_not_followed(source, target, ask):
    (source / "data/deep").mkdir(parents=True)
    (source / "data/one").write_bytes(bytes(1000))
    (source / "data/deep/other").write_bytes(bytes(234))
    (target / "outside").write_bytes(bytes(5))
    (source / "data/link").symlink_to(target / "outside")
    assert ask(m.Measure(7, b"data")) == [m.Measured(7, 1234)]
    assert ask(m.Measure(8, b"data/one")) == [m.Measured(8, 1000)]


@pytest.mark.parametrize("path", [b"absent", b"../target/outside", b"door/outside"])
def test_nothing_is_told_of_what_is_absent_or_outside_the_root(source, target, ask, path):
    (target / "outside").write_bytes(bytes(5))
    (source / "door").symlink_to(target)
    (answer,) = ask(m.Measure(1, path))
    assert answer.size == 0 and answer.error


def test_a_beacon_is_the_token_alone(ask):
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        assert ask(m.Announce(b"token", *listener.getsockname(), "127.0.0.1")) == []
        assert listener.recv(100) == b"token"
