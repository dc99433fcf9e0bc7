"""The released version, unpacked from this repository's history, to run beside the present one."""

import io
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT = "f1ddf6a"


@contextmanager
def environment() -> Iterator[dict[str, str]]:
    """Variables under which `python -m codedtrack` is the release."""
    repository = Path(__file__).resolve().parent.parent
    archive = subprocess.run(["git", "archive", COMMIT], cwd=repository, capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(
            f"this part needs a clone that has commit {COMMIT}: {archive.stderr.decode().strip()}"
        )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield os.environ | {"PYTHONPATH": str(Path(folder, "src"))}
