"""The images from which the Dockerfile builds with no network. They stay as a cache for the next run.

Run as a script, which needs nothing installed, this fills that cache ahead of the tests.
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
USUAL = "python:3.11-slim"
STAND_IN = "codedtrack-test-base"
WHEELS = "codedtrack-test-wheels"
CACHE = "codedtrack-test-cache"
USUAL_BROKER = "eclipse-mosquitto:2"
BROKER = "codedtrack-test-broker"
_DESCRIBE = (
    "import platform as p; print('.'.join(p.python_version_tuple()[:2]), p.machine(), p.libc_ver()[1])"
)


def run(*command, timeout=600, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout.strip()


def succeeds(*command):
    return subprocess.run(command, capture_output=True, timeout=60).returncode == 0


def _inspect(image, template):
    if not succeeds("docker", "image", "inspect", image):
        return None
    return run("docker", "image", "inspect", "--format", template, image)


def base_image():
    """The usual base if the engine has it, and else a stand-in. Nothing is pulled."""
    if named := os.environ.get("BASE_IMAGE"):
        return named
    for image in (USUAL, STAND_IN):
        if _inspect(image, "{{.Id}}"):
            return image
    assert Path("/etc/debian_version").exists(), f"run `docker pull {USUAL}` first"
    run(Path(__file__).with_name("stand-in-base"), STAND_IN)
    return STAND_IN


def build_image(base):
    """The base with the locked wheels. The host downloads them, since only its pip may have a way out."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needs = project["project"]["dependencies"] + project["build-system"]["requires"]
    needs += re.findall(r"^ARG LINKER=(\S+)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    lock = ROOT / "requirements.lock"
    key = hashlib.sha256(repr((_inspect(base, "{{.Id}}"), needs, lock.read_text())).encode()).hexdigest()
    if _inspect(WHEELS, "{{.Config.Labels.key}}") == key:
        return WHEELS
    python, machine, glibc = run("docker", "run", "--rm", base, "python", "-c", _DESCRIBE).split()
    platforms = ["manylinux2014", *(f"manylinux_2_{n}" for n in range(5, int(glibc.split(".")[1]) + 1))]
    with tempfile.TemporaryDirectory() as folder:
        run(
            *(sys.executable, "-m", "pip", "download", "--dest", f"{folder}/wheels", "--constraint", lock),
            *("--only-binary", ":all:", "--python-version", python),
            *(f"--platform={name}_{machine}" for name in platforms),
            *needs,
        )
        Path(folder, "Dockerfile").write_text(
            f"FROM {base}\nCOPY wheels /wheels\nENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\nLABEL key={key}\n"
        )
        run("docker", "build", "--force-rm", "--tag", WHEELS, folder)
    return WHEELS


def broker_image():
    """The usual broker if the engine has it, and else this machine's Mosquitto with its libraries."""
    if named := os.environ.get("BROKER_IMAGE"):
        return named
    for image in (USUAL_BROKER, BROKER):
        if _inspect(image, "{{.Id}}"):
            return image
    path = f"{os.environ['PATH']}:/usr/sbin"
    programs = [shutil.which(name, path=path) for name in ("mosquitto", "mosquitto_pub", "mosquitto_sub")]
    assert programs[0], f"install mosquitto, or run `docker pull {USUAL_BROKER}`"
    with tempfile.TemporaryDirectory() as folder:
        for program in filter(None, programs):
            for file in (program, *re.findall(r"(/\S+) \(0x", run("ldd", program))):
                (copy := Path(f"{folder}/root{file}")).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(file, copy)
        Path(folder, "empty/data").mkdir(parents=True)
        Path(folder, "Dockerfile").write_text(
            "FROM scratch\nCOPY root /\nCOPY --chown=1883:1883 empty /mosquitto\n"
        )
        run("docker", "build", "--force-rm", "--tag", BROKER, folder)
    return BROKER


if __name__ == "__main__":
    base = base_image()
    arguments = (f"--build-arg=BASE_IMAGE={base}", f"--build-arg=BUILD_IMAGE={build_image(base)}")
    run("docker", "build", "--force-rm", *arguments, "--tag", CACHE, ROOT)
