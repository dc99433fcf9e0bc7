"""What --model can be: a file, a mapping, a Composed, or the name of one."""

import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from codedtrack.common.errors import InputError
from codedtrack.common.models import composed
from codedtrack.common.models.base import AnyModel, Model
from codedtrack.common.models.composed import Composed, ComposedModel
from codedtrack.common.models.linear import file
from codedtrack.common.plugins import imported


def is_name(source: object) -> bool:
    """Whether it is MODULE:NAME, and not a file."""
    return (
        isinstance(source, str) and bool(re.fullmatch(r"[\w.]+:\w+", source)) and not os.path.exists(source)
    )


def _by_name(name: str) -> ComposedModel:
    found = imported(name, "--model")
    if not isinstance(found, Composed):
        raise InputError(f"--model {name}: it must be a codedtrack.Composed, not a {type(found).__name__}")
    composed.LOADED[name] = found
    return ComposedModel.of(found, name)


def _name_of(parts: Composed) -> str:
    """The name by which another process could import it, or nothing."""
    for module_name, module in list(sys.modules.items()):
        for name, value in list(getattr(module, "__dict__", {}).items()):
            if value is parts and not module_name.startswith("__"):
                return f"{module_name}:{name}"
    return ""


def trust(source: object) -> None:
    """Let runs use the model of this name. A file's model needs no trust, since it is only numbers."""
    if is_name(source):
        _by_name(str(source))


def load_model(source: str | Path | Mapping[str, Any] | Composed | AnyModel) -> AnyModel:
    """A checked model from a JSON or TOML file, a mapping with the same keys, a Composed or MODULE:NAME."""
    if isinstance(source, Model):
        return source
    if isinstance(source, Composed):
        return _by_name(name) if (name := _name_of(source)) else ComposedModel.of(source, "")
    return _by_name(str(source)) if is_name(source) else file.load_model(source)
