"""Prints the oldest version of each dependency that pyproject.toml allows, as requirements for pip."""

import re
import tomllib
from pathlib import Path

# What the readers' tests need beside the product.
TOOLS = ("geopandas", "pandas", "psutil", "pytest", "pytest-timeout")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
tools = [each for each in project["optional-dependencies"]["dev"] if each.partition(">=")[0] in TOOLS]
for requirement in (*project["dependencies"], *tools):
    print(re.sub(r">=([\w.]+)(,<[\w.]+)?", r"==\1", requirement))
