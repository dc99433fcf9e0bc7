"""A released version, unpacked from this repository's history, to run beside the present one."""

import io
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT, LATEST = "f1ddf6a", "0cba988"


@contextmanager
def environment(commit: str = COMMIT) -> Iterator[dict[str, str]]:
    """Variables under which `python -m codedtrack` is the release."""
    repository = Path(__file__).resolve().parent.parent
    archive = subprocess.run(["git", "archive", commit], cwd=repository, capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(
            f"this part needs a clone that has commit {commit}: {archive.stderr.decode().strip()}"
        )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield os.environ | {"PYTHONPATH": str(Path(folder, "src"))}
