"""The coding schemes, by name."""

import importlib
from collections.abc import Callable

from codedtrack.common.catalogue import SCHEMES, traits
from codedtrack.common.errors import InputError
from codedtrack.common.options import BUILT_IN, Coding, Filtering
from codedtrack.common.pipeline.scheme import Decoded, Encoded, NeedsPrior, Scheme, Step, Worked
from codedtrack.common.plugins import imported
from codedtrack.common.run import Run
from codedtrack.common.schemes import baselines, mds, paper, replication  # noqa: F401  For their records.
from codedtrack.common.schemes.gain import scheme as _gain  # noqa: F401  For its records.

__all__ = ["BUILT_IN", "Decoded", "Encoded", "NeedsPrior", "Scheme", "Step", "Worked", "check_name", "load"]


def _custom(name: str) -> type[Scheme]:
    found = imported(name, "--scheme")
    attribute = name.partition(":")[2]
    if not (isinstance(found, type) and issubclass(found, Scheme)):
        raise InputError(f"--scheme {name}: {attribute} must be a subclass of codedtrack.Scheme")
    if found.__abstractmethods__:
        raise InputError(f"--scheme {name}: {attribute} lacks {', '.join(sorted(found.__abstractmethods__))}")
    return found


def check_name(name: str | None) -> None:
    if name is not None and name not in BUILT_IN:
        _custom(name)


def set_up(filtering: Filtering, coding: Coding, progress: Callable[[str, float], None]) -> None:
    """Do beforehand, where its progress can be shown, what would hold up a run's first step."""
    if traits(coding.scheme).steady:
        importlib.import_module(f"{__name__}.gain.general").set_up(filtering, coding, progress)


def load(run: Run, trusted: str | None = None) -> Scheme:
    """The run's scheme. A user's own is imported only if this process was itself given its name."""
    if run.scheme in BUILT_IN:
        module, _, name = SCHEMES[run.scheme].maker.partition(":")
        scheme: Scheme = getattr(importlib.import_module(f"{__name__}.{module}"), name)(run)
        return scheme
    if run.scheme != trusted:
        raise InputError(f"the run uses the scheme {run.scheme!r}; give this process the same --scheme")
    return _custom(run.scheme)(run)
