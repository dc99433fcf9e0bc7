import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import psutil
import pytest
from support import ROOT, Roles


@pytest.fixture(autouse=True)
def _own_settings_only(monkeypatch):
    for name in [name for name in os.environ if name.startswith("CODEDTRACK_")]:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def _own_cache_only(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


def _descendants():
    try:  # Most tests have none, and this says so without listing every process of the machine.
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return set()
    return set(psutil.Process().children(recursive=True))


@pytest.fixture(autouse=True)
def _no_role_is_left_behind():
    before = _descendants()
    yield
    left = []
    for child in _descendants() - before:
        try:
            if "codedtrack" in child.cmdline() and child.status() != psutil.STATUS_ZOMBIE:
                left.append(child.cmdline())
                child.kill()
        except psutil.Error:
            pass
    assert not left


@pytest.fixture(scope="session")
def shared():
    """Other people's cases and logs, which are not part of this repository."""
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip(f"{folder} is absent; it holds third-party cases and logs")
    return folder


@pytest.fixture
def roles(tmp_path):
    with Roles(tmp_path) as started:
        yield started


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """The `codedtrack` executable of a wheel that was built and installed outside the checkout."""
    folder = tmp_path_factory.mktemp("installed")
    source, environment = folder / "source", folder / "venv"
    source.mkdir()
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    for name in ("src", "common", "services"):
        shutil.copytree(
            ROOT / name, source / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source]
    subprocess.run(build, check=True, capture_output=True, cwd=folder)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", environment], check=True)
    (wheel,) = folder.glob("*.whl")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "--python",
        environment / "bin/python",
        "install",
        "--no-index",
        "--no-deps",
    ]
    subprocess.run([*pip, wheel], check=True, capture_output=True)
    # The dependencies are borrowed. Their folder's own .pth files, and so the checkout, are not.
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    shutil.rmtree(source)
    return Path(environment / "bin/codedtrack")
