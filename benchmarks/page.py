"""How smooth the web page is on Cogent with few and with thousands of active transfers, in a real Chromium.

    python -m benchmarks.page [--transfers 50 2000]

The switches and agents are models. Times are the processor's on the page's main thread: script, style,
layout and paint, but not the drawing of pixels, which a desktop leaves to its GPU. The wait for the controller
is by the clock: the median time that it takes to answer for the list. A frame of zooming is a mean, which
includes the updates and full drawings during the zoom and the one at its end.
"""

import argparse
import random
import statistics
import tempfile

from benchmarks.model_network import modelled
from quickcast_app.api.schemas import TransferRequest
from quickcast_app.cli.output import print_table
from tools.browser import launched

UPDATES, FRAMES = 10, 60
_ZOOM = """async (frames) => {
  const drawing = document.getElementById("drawing");
  for (let frame = 0; frame < frames; frame++) {
    const deltaY = frame < frames / 2 ? -20 : 20;
    drawing.dispatchEvent(new WheelEvent("wheel", { deltaY, clientX: 1000, clientY: 250 }));
    await new Promise(requestAnimationFrame);
  }
  while (document.getElementById("scene").style.transform) await new Promise(requestAnimationFrame);
}"""


def measure(browser, address):
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        page = context.new_page()
        page.goto(address)
        page.wait_for_selector(".tree", state="attached")
        page.wait_for_timeout(2000)
        session = context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})

        def busy():
            metrics = session.send("Performance.getMetrics")["metrics"]
            return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

        def answer_time():
            asked = page.wait_for_event("requestfinished", lambda request: "/v1/overview" in request.url)
            return asked.timing["responseEnd"]

        answer_time()
        began = busy()
        wait = statistics.median(answer_time() for _ in range(UPDATES))
        updated = busy()
        page.evaluate(_ZOOM, FRAMES)
        update, frame = (updated - began) / UPDATES, (busy() - updated) / FRAMES
        return page.locator("*").count(), update * 1000, frame * 1000, wait


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--transfers", type=int, nargs="+", default=[50, 2000])
    counts, choose, results, ids = parser.parse_args().transfers, random.Random(1), [], []
    with tempfile.TemporaryDirectory() as folder, modelled(folder, "cogent") as network:
        sites = [site.name for site in network.client.topology().sites]
        for count in counts:
            while len(ids) < count:
                source, *receivers = choose.sample(sites, 11)
                ids.append(network.client.submit(TransferRequest(source, receivers, size=10**13)).id)
            with launched() as browser:
                results.append(measure(browser, f"{network.url}/#transfer={ids[0]}"))
            running = sum(1 for _ in network.client.transfers(state=["running"]))
            print(f"{running:,} of {count:,} transfers were running")
    rows = [
        [
            f"{count:,}",
            *(f"{now:,.0f} ({now / first:.2f}x)" for now, first in zip(result, results[0], strict=True)),
        ]
        for count, result in zip(counts, results, strict=True)
    ]
    print_table(["transfers", "elements", "update, ms", "zoom frame, ms", "controller's answer, ms"], rows)


if __name__ == "__main__":
    main()
