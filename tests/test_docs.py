"""The manual's links lead somewhere, and its data files follow the code that they come from."""

import csv
import re

from quickcast_app.simulation.paper.figures import FIGURES, Scope
from tests.support import PROJECT

PAGES = [PROJECT / "README.md", PROJECT / "topologies/README.md", *PROJECT.glob("docs/*.md")]
SOURCES = ("quickcast_app", "mininet_scripts", "benchmarks", "examples", "tools", "tests")


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_every_relative_link_leads_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))]
    assert links
    assert [(page.name, link) for page, link in links if not leads_somewhere(page, link)] == []


def test_every_page_that_the_source_names_exists():
    files = [file for folder in SOURCES for file in PROJECT.glob(f"{folder}/**/*.py")]
    named = {name for file in files for name in re.findall(r"docs/[\w/-]+\.(?:md|csv)", file.read_text())}
    assert named
    assert [name for name in named if not (PROJECT / name).exists()] == []


def test_the_published_comparison_has_every_claim_of_the_paper():
    with (PROJECT / "docs/data/paper.csv").open(encoding="utf-8") as file:
        published = [(row["figure"], row["quantity"]) for row in csv.DictReader(file)]
    figures = [build(Scope()) for build in FIGURES.values()]
    assert published == [(figure.name, claim.what) for figure in figures for claim in figure.claims]
