"""What a failure must not cost, and what it must say."""

import json
import os
import pty
import resource
import subprocess
import sys

import pytest

import codedtrack
from codedtrack import report
from codedtrack.common import settings
from codedtrack.common.errors import CodedTrackError, InputError
from codedtrack.common.io.atomic import Drafts
from codedtrack.common.io.destinations import open_destination

HOSTILE = "a\x1b[2J\x9b31m\u202eb"


def command(folder, *words, **options):
    # Under a limit on file sizes, Python would leave its cached bytecode cut short.
    return subprocess.run(
        [sys.executable, "-B", "-m", "codedtrack", *words],
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def write_log(folder, rows, name="a"):
    (folder / "log.csv").write_text("time,id,x,y\n" + "".join(f"{t},{name},{t},0\n" for t in range(rows)))


@pytest.mark.parametrize(("most_bytes", "named"), [(2_000, "temporary folder"), (26_000, "out.jsonl")])
def test_a_full_disk_is_named(tmp_path, most_bytes, named):
    write_log(tmp_path, 300)
    done = command(
        tmp_path,
        *("track", "log.csv", "--output", "out.jsonl", "--scheme", "central"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes)),
    )
    last = done.stderr.splitlines()[-1]
    assert (done.returncode, named in last, "draft" in last) == (1, True, False), done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_one_full_device_does_not_cost_the_other_files(tmp_path):
    with pytest.raises(CodedTrackError, match="cannot write /dev/full: No space"), Drafts() as drafts:
        for name in ("/dev/full", str(tmp_path / "kept")):
            drafts.of(name).write_text("done")
    assert (tmp_path / "kept").read_text() == "done"


def test_a_terminal_gets_no_escape_codes_and_a_file_gets_the_id_as_it_is(tmp_path):
    write_log(tmp_path, 2, HOSTILE)
    screen, device = pty.openpty()
    done = command(tmp_path, "track", "log.csv", "--output", "-", "--scheme", "central", stdout=device)
    assert done.returncode == 0, done.stderr
    assert "a\\u001b[2J\\u009b31m\\u202eb" in os.read(screen, 65536).decode()
    for name in (os.ttyname(device), tmp_path / "file"):
        with open_destination(name) as file:
            file.write(json.dumps(HOSTILE, ensure_ascii=False).encode())
    shown = os.read(screen, 65536).decode()
    assert (shown.isascii(), json.loads(shown)) == (True, HOSTILE)
    assert "\x9b" in (tmp_path / "file").read_text()
    os.close(screen)
    os.close(device)


@pytest.mark.parametrize(
    "text",
    ["dt = " + "[" * 9999, "dt = " + "[" * 200 + "]" * 200, "dt = " + "{a=" * 9999, "a." * 99_999 + "a = 1"],
    ids=["endless", "lists", "tables", "dotted key"],
)
def test_a_deeply_nested_config_names_the_limit(tmp_path, text):
    (path := tmp_path / "deep.toml").write_text(text)
    with pytest.raises(InputError, match=r"deep\.toml: nests past the limit of 100"):
        settings.read_file(str(path), ["dt"])


@pytest.mark.parametrize(
    "failure", [MemoryError(), OSError(28, "No space left on device"), KeyboardInterrupt()]
)
def test_a_failed_report_keeps_the_output_and_the_summary(tmp_path, monkeypatch, failure):
    def fail(*args, **options):
        raise failure

    monkeypatch.setattr(report, "draw", fail)
    monkeypatch.chdir(tmp_path)
    write_log(tmp_path, 5)
    with pytest.raises(
        (CodedTrackError, KeyboardInterrupt), match=r"^$|cannot make r\.png.*Kept: o\.csv, s\.json"
    ):
        codedtrack.track("log.csv", output="o.csv", summary="s.json", report="r.png", scheme="central")
    assert sorted(os.listdir()) == ["log.csv", "o.csv", "s.json"]
    assert json.loads((tmp_path / "s.json").read_text())["steps"] == 5
    assert len((tmp_path / "o.csv").read_text().splitlines()) == 6
