"""The page on a real controller, with real agents and model switches. tests/lab has it on real switches."""

import pytest
from playwright.sync_api import expect

from quickcast_app.api.schemas import ACTIVE
from tests.page import driver
from tests.page.ring import TOKEN, ring


@pytest.fixture(scope="module")
def browser():
    with driver.browser() as browser:
        yield browser


@pytest.fixture(scope="module")
def shared_network(tmp_path_factory):
    with ring(tmp_path_factory.mktemp("page")) as network:
        yield network


@pytest.fixture
def network(request, tmp_path):
    """A test that leaves faults behind is marked `own_network`."""
    if request.node.get_closest_marker("own_network"):
        with ring(tmp_path) as network:
            yield network
        return
    network = request.getfixturevalue("shared_network")
    yield network
    for transfer in list(network.client.transfers(state=ACTIVE)):
        network.client.cancel(transfer.id)


@pytest.fixture
def user(browser, network):
    with driver.visit(browser, network.url, TOKEN) as user:
        expect(user.site("hub")).to_be_visible()
        yield user
