"""Coverage-guided fuzzing of all that reads a user's file. Not part of CI.

    .venv/bin/pip install atheris
    .venv/bin/python fuzz/files.py -max_total_time=300

A file must be read or refused with an InputError, and a topology must survive conversion to YAML.
Turn each input that it finds into a test.
"""

import contextlib
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["quickcast_app"]):
    from quickcast_app.errors import InputError
    from quickcast_app.network.convert import convert
    from quickcast_app.network.formats import FORMATS, WRITTEN
    from quickcast_app.network.load import load_topology
    from quickcast_app.network.wiring import with_wiring
    from quickcast_app.service.config import load_settings
    from quickcast_app.service.credentials import Credentials
    from quickcast_app.simulation.events import read_events
    from quickcast_app.simulation.workload_file import read_workload

    MODULES = [each.module for each in FORMATS.values()]  # imported late, and so otherwise not instrumented

TOPOLOGY = """default_capacity: 1G
sites: {a: &x {latitude: 1.5, longitude: 2, uplink: 1G}, b c: {<<: *x, datapath_id: 0x1a}, é: {x: 1, y: 2}}
links: [[a, b c], {source: a, target: é, capacity: 2M, capacity_back: 1 MB/s, share: 5%, source_port: 7}]
"""
STEINLIB = "SECTION Graph\nNodes 3\nEdges 2\nE 1 2 5\nA 2 3 1\nEND\n"
WORKLOADS = [
    "id;arrival;source;receivers;size (GB);priority\n1;0,5;a;b c, é;2;3\n",
    '[{"id": 1, "arrival": 0, "source": "a", "receivers": ["é"], "volume": 2.5}]\n',
]
EVENTS = "time,event,source,target,rate\n1,down,a,é,\n2s,traffic,é,b c,40%\n3,capacity,a,é,1M\n"
CONFIG = """[DEFAULT]\nwsapi_port = 9\n[quickcast]\ntopology = ~/a.csv # b\nslot: 0,5s\ngroup_ids = 1-9
agent_listen = [::1]:7\nmulticast_prefix = 239.0.0.0/8\nlink_rate = "1G"\npartition_factor = 1.1\n"""
CREDENTIALS = 'site,credential\na,0123456789abcdef\n"b c","fedcba9876543210"\n'


def topology(path):
    loaded = load_topology(str(path), allow_empty=True)
    try:
        text, notes = convert(loaded, FORMATS["yaml"])
        assert not notes, notes
        assert replace(FORMATS["yaml"].parse(text, path), notes=loaded.notes) == loaded
        convert(loaded, FORMATS[WRITTEN[len(text) % len(WRITTEN)]])
    except InputError as error:
        raise AssertionError("we cannot read what we wrote") from error


def workload(path):
    for request in read_workload(path, NETWORK):
        assert request.volume > 0 and request.priority > 0 and request.arrival >= 0


def events(path):
    for event in read_events(path, NETWORK):
        assert event.time >= 0 and event.rate >= 0


def config(path):
    load_settings([str(path)], {}, ["wsapi_port"])


def credentials(path):
    Credentials(str(path), NETWORK)


READERS = (topology, workload, config, credentials, events)
NETWORK = FORMATS["yaml"].parse(TOPOLOGY, Path("wan"))


def seeds():
    """The first byte of an input chooses its reader."""
    converted = [convert(with_wiring(NETWORK), FORMATS[name])[0] for name in WRITTEN]
    for reader, texts in enumerate(
        ([TOPOLOGY, STEINLIB, *converted], WORKLOADS, [CONFIG], [CREDENTIALS], [EVENTS])
    ):
        yield from (bytes([reader]) + text.encode() for text in texts)


def one_input(data, path):
    if data:
        path.write_bytes(data[1:])
        with contextlib.suppress(InputError):
            READERS[data[0] % len(READERS)](path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder, "corpus")).mkdir()
        for number, seed in enumerate(seeds()):
            (corpus / str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, str(corpus)], lambda data: one_input(data, Path(folder, "input")))
        atheris.Fuzz()
