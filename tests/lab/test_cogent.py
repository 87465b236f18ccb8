import subprocess
from concurrent.futures import ThreadPoolExecutor

from quickcast_app.mininet_scripts.handle import Lab
from tests.lab.driver import running_lab
from tests.support import health, quickcast, wait_for


def test_the_demo():
    shown = quickcast("demo", "--topology=cogent").stdout
    assert "197 sites, 243 links" in shown and "All 10 copies match" in shown


def test_197_switches_connect_at_once_during_planning_and_plain_curl_works(tmp_path):
    with running_lab(tmp_path, "cogent") as lab:
        assert (health(8080)["switches"], health(8080)["agents"]) == (197, 0)
        data = lab.make_file("Salt Lake City", "f", 100_000)
        body = '{"source": "Salt Lake City", "path": "f", "receivers": ["Timisoara", "junction3", "Denver"]}'
        curl = ["curl", "-fsS", "--noproxy", "*", "-H", "Content-Type: application/json", "-d", body]
        subprocess.run([*curl, "http://127.0.0.1:8080/v1/transfers"], check=True)
        lab.done(lab.get("/v1/transfers")["transfers"][0])
        assert lab.file("Timisoara", "f").read_bytes() == lab.file("junction3", "f").read_bytes() == data

        quickcast("lab", "kill", "controller")
        Lab().ask("start", part="controller", site=None)  # the command would wait for the switches
        wait_for(lambda: health(8080))
        with ThreadPoolExecutor(4) as threads:
            transfers = list(
                threads.map(lambda _: lab.submit("Denver", ["Timisoara", "junction3"], size=100), range(40))
            )
        for transfer in transfers:
            lab.done(transfer)
        wait_for(lambda: health(8080)["switches"] == 197)
        assert "disconnected" not in lab.log("controller")
        lab.wait_until_clean()
