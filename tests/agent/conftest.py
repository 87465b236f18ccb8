import pytest

from tests.agent.rig import Rig


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    return tmp_path / "source"


@pytest.fixture
def target(tmp_path):
    (tmp_path / "target").mkdir()
    return tmp_path / "target"


@pytest.fixture
def rig():
    rig = Rig()
    yield rig
    for host in rig.hosts:
        host.workers.release()
        host.stop()


@pytest.fixture
def a(rig, source):
    """The agent whose root is `source`."""
    return rig.host(source)


@pytest.fixture
def b(rig, target):
    """The agent whose root is `target`."""
    return rig.host(target)
