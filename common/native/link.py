"""Make every loop of the package a shared library, so that an install can do without Numba and llvmlite.

python -m codedtrack.common.native.link LINKER...    link them with this command, such as `ld`
python -m codedtrack.common.native.link              fail unless every one loads as machine code
"""

import importlib
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path

import codedtrack
from codedtrack.common.native.compiled import Loop


def every_loop() -> list[Loop]:
    """Those that the package's modules make when they are imported, wherever they keep them."""
    for module in pkgutil.walk_packages(codedtrack.__path__, "codedtrack."):
        if not module.name.endswith(".__main__"):
            importlib.import_module(module.name)
    return sorted((loop for loop in Loop.alive if str(loop).startswith("codedtrack.")), key=str)


def link(loop: Loop, linker: list[str]) -> None:
    loop.library.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        (unlinked := Path(folder, "loop.o")).write_bytes(loop.object_code())
        subprocess.run([*linker, "-shared", "-z", "noexecstack", "-o", loop.library, unlinked], check=True)


def main(linker: list[str]) -> None:
    loops = every_loop()
    for loop in loops if linker else ():
        link(loop, linker)
    if missing := [str(loop) for loop in loops if not (loop.library.exists() and loop.load())]:
        sys.exit(f"no library can be loaded for {', '.join(missing)}")
    print(f"{len(loops)} loops load as machine code")


if __name__ == "__main__":
    main(sys.argv[1:])
