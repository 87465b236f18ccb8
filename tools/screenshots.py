"""Takes the pictures of the web page in docs/images, from real labs. It needs root.

python -m tools.screenshots [gscale] [cogent]
"""

import io
import os
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

from quickcast_app.api.schemas import TransferRequest
from quickcast_app.client import Client
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.launch import launch
from quickcast_app.mininet_scripts.preparation import LabOptions
from quickcast_app.network.load import load_topology
from tools.browser import launched

IMAGES = Path(__file__).resolve().parent.parent / "docs/images"
WINDOW = {"viewport": {"width": 1360, "height": 860}, "device_scale_factor": 1.5}


@dataclass
class Scene:
    """A transfer is (path, seconds that it would take alone, source, receivers)."""

    picture: str
    theme: str
    link_rate: float  # low enough to leave a core for the browser
    earlier: list[tuple]
    shown: tuple
    later: list[tuple]
    cut: tuple[str, str]


SCENES = {
    "gscale": Scene(
        "page.png",
        "light",
        10e6,
        earlier=[
            ("config/routes.json", 0.1, "dc7", ["dc1", "dc2", "dc5", "dc9", "dc12"]),
            ("releases/v4.2.tar", 1.5, "dc11", ["dc3", "dc4", "dc8"]),
        ],
        shown=("models/weights.bin", 40, "dc6", ["dc1", "dc2", "dc3", "dc5", "dc9", "dc10", "dc11", "dc12"]),
        later=[
            ("logs/monday.zst", 40, "dc8", ["dc9", "dc10", "dc12"]),
            ("search/index-07", 40, "dc4", ["dc7", "dc11"]),
        ],
        cut=("dc4", "dc8"),
    ),
    "cogent": Scene(
        "page-cogent.png",
        "dark",
        2e6,
        earlier=[
            ("config/routes.json", 0.1, "Washington", ["Seattle", "Miami", "Lisbon"]),
            ("releases/v4.2.tar", 1.5, "Lisbon", ["Rome", "Stockholm", "Miami"]),
        ],
        shown=(
            "models/weights.bin",
            40,
            "Washington",
            ["Seattle", "Los Angeles", "Mexico City", "Miami", "Lisbon", "Rome", "Stockholm", "Kiev"],
        ),
        later=[
            ("logs/monday.zst", 3, "Miami", ["Seattle", "Los Angeles", "Mexico City"]),
            ("search/index-07", 40, "Kiev", ["Rome", "Lisbon"]),
        ],
        cut=("Denver", "Salt Lake City"),
    ),
}


def take(scene, blueprint, browser):
    client = Client(blueprint.url)

    def send(path, seconds, source, receivers):
        file = blueprint.root(source) / path
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(os.urandom(int(blueprint.topology.fastest / 8 * seconds)))
        return client.submit(TransferRequest(source, receivers, path)).id

    Lab().ask("ensure_agents", sites=[scene.shown[2], *scene.shown[3]])
    for transfer in scene.earlier:
        client.wait(send(*transfer))
    page = browser.new_page(color_scheme=scene.theme, **WINDOW)
    page.goto(f"{blueprint.url}/#transfer={send(*scene.shown)}")
    page.wait_for_selector(".tree", state="attached")
    for transfer in scene.later:
        page.wait_for_timeout(7000)
        send(*transfer)
    Lab().ask("link", a=scene.cut[0], b=scene.cut[1], up=False)
    page.wait_for_timeout(12_000)
    picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(IMAGES / scene.picture, optimize=True)


def main():
    for name in sys.argv[1:] or SCENES:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder).chmod(0o755)  # under sudo, the agents do not run as root
            options = LabOptions(name, Path(folder, "lab"), SCENES[name].link_rate, rest_port=None)
            with launch(load_topology(name), options) as lab, launched() as browser:
                take(SCENES[name], lab.blueprint, browser)


if __name__ == "__main__":
    main()
