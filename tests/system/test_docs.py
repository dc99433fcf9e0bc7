"""The manual's examples run as written, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, cli, hear, read_csv

import codedtrack
from codedtrack.common.estimate import Estimate
from codedtrack.common.net.subscriber import Subscriber

NOTES = [page for folder in ("common", "services") for page in sorted((ROOT / folder).rglob("README.md"))]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *NOTES]


def path_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


PYTHON = [code for page in ("README.md", "docs/guides/python.md") for code in blocks(page, "python")]


@pytest.mark.parametrize("code", dict.fromkeys(PYTHON), ids=lambda code: str(PYTHON.index(code)))
def test_python_examples(code, tmp_path, roles):
    if "fleet.csv" in code:
        cli("generate", "--steps=20", "--output", tmp_path / "fleet.csv")
    if "Sender()" in code:
        for role in ("monitor", "encoder", "worker", "observer"):
            roles.start(role, *["--vehicles=2"] * (role == "observer"))
        with Subscriber(roles.network, Estimate) as subscriber:
            hear(subscriber, lambda estimate: estimate.status == "complete")
        code = code.replace("Sender()", f"Sender({roles.network.encoder!r})")
        code = code.replace("watch(", f"watch({roles.network.monitor!r}, ")
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_example_model(tmp_path):
    (tmp_path / "model.toml").write_text(blocks("docs/guides/models.md", "toml")[0])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = f'codedtrack() {{ python -m codedtrack "$@"; }}\n{blocks("docs/guides/models.md", "sh")[0]}'
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    rows = read_csv(tmp_path / "states.csv")
    assert len(rows) == 4
    assert float(rows[-1]["height"]) == pytest.approx(104, abs=0.5)


def test_the_api_page_names_all_that_is_exported():
    named = re.findall(r"`(\w+)", (ROOT / "docs/reference/api.md").read_text())
    assert set(codedtrack.__all__) <= set(named)


@pytest.mark.parametrize("page", PAGES, ids=path_of)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page == PAGES[0] or f"({path_of(page)})" in PAGES[0].read_text(), (
        "the README does not list this page"
    )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=path_of)
def test_links_lead_to_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text())
    assert [(name, at) for name, at in links if at not in anchors(page.parent / name if name else page)] == []
