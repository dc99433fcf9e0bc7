"""The example schemes on real processes, and as the manual shows them."""

import re

import pytest
from support import ROOT, cli, read_csv


def test_an_example_scheme_tracks_a_log_on_a_real_cluster_as_the_central_filter_does(tmp_path):
    log, found = tmp_path / "log.csv", []
    cli("generate", "--vehicles", 4, "--neighbours", 2, "--steps", 20, "--output", log)
    for scheme in ("central", "my_scheme:Squeeze"):
        output = tmp_path / f"{len(found)}.csv"
        cli("track", log, "--scheme", scheme, "--workers", 4, "--output", output, cwd=ROOT / "examples")
        found.append([float(row[key]) for row in read_csv(output) for key in ("x", "vy", "sigma_y")])
    assert len(found[0]) == 4 * 20 * 3
    assert found[1] == pytest.approx(found[0], abs=1e-5)


def test_the_manual_shows_the_examples_as_they_are():
    page = (ROOT / "docs/guides/schemes.md").read_text("utf-8")
    shown = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    source = (ROOT / "examples/my_scheme.py").read_text("utf-8")
    assert shown and all(block in source for block in shown)
