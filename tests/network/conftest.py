import pytest

from quickcast_app.network.load import load_topology


@pytest.fixture
def load(tmp_path):
    def load(content, name="wan.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_topology(str(path), **options)

    return load
