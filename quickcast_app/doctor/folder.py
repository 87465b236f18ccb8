"""The folder that `quickcast init` wrote, which alone has the switches' certificates."""

from collections.abc import Iterator
from pathlib import Path

from quickcast_app.deployment.description import Description
from quickcast_app.doctor.files import check_certificates, check_secrets
from quickcast_app.doctor.findings import Finding
from quickcast_app.paths import file_name


def check_folder(folder: Path, description: Description) -> Iterator[Finding]:
    places = ["authority", "operator", *description.choices.machines]
    places += [f"switches/{file_name(site)}" for site in description.wiring]
    places += [f"hosts/{file_name(site)}" for site in description.agent_sites]
    paths = [path for place in places for path in sorted((folder / place).glob("*"))]
    secret_names = ("token", "credential", "credentials.csv", "quickcast.conf")
    yield from check_secrets(path for path in paths if path.suffix == ".key" or path.name in secret_names)
    copies = {path for path in paths if path.name == "ca.pem" and path.parent != folder / "operator"}
    yield from check_certificates(path for path in paths if path.suffix == ".pem" and path not in copies)
