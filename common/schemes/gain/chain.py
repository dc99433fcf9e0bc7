"""The encoder's part: from the last complete estimate and a step's rows to the columns to multiply."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from codedtrack.common.arrays import Bools, Floats
from codedtrack.common.counts import Tally
from codedtrack.common.errors import InputError
from codedtrack.common.estimation.riccati import NoSteadyState
from codedtrack.common.estimation.steady import FixedSystem, NoiselessValue, SteadyGain
from codedtrack.common.models.linear.sparse import INSTEAD
from codedtrack.common.options import Coding
from codedtrack.common.roles.timers import Complaints
from codedtrack.common.rows import Rows
from codedtrack.common.run import Run
from codedtrack.common.schemes.gain import store
from codedtrack.common.schemes.gain.scheme import GainNotes
from codedtrack.common.tracking.belief import Belief

log = logging.getLogger(__name__)

# Sigmas that differ by less than this share are the same. It moves an estimate by about as many σ.
SAME_SIGMA = 1e-4
# While E adds more than this share to a variance, innovations say little about the noise settings.
TELLING = 0.1
UNFIT = "not_fixed"  # the count of rows that the gain was not made for


@dataclass(frozen=True)
class Linked:
    notes: GainNotes
    columns: Floats | None  # None if the step needs no worker
    tally: Tally  # the rows left out, by reason, and the innovations' statistics
    used: int  # the other rows
    rejected: Bools  # which rows the gate left out


def steady_gain(system: FixedSystem, folder: str | None, solve: Callable[[], SteadyGain]) -> SteadyGain:
    try:
        return store.fetch(system, folder, solve)
    except NoSteadyState as error:
        raise InputError(f"--scheme gain needs a model with a steady state, and {error}. {INSTEAD}") from None
    except NoiselessValue:
        cause = "R is singular, or under 1e-8 of an innovation's variance"
        raise InputError(f"--scheme gain needs noise in every value, and {cause}. {INSTEAD}") from None


def repeats(keys: "np.ndarray") -> Bools:
    """Which items have occurred before."""
    repeated = np.ones(len(keys), bool)
    repeated[np.unique(keys, return_index=True)[1]] = False
    return repeated


class Chain(ABC):
    """Each step builds on the one before, so only one is ever open."""

    gain: SteadyGain | None = None

    def __init__(self, run: Run, coding: Coding) -> None:
        self._run = run
        self._folder = coding.gain_dir
        self._most_rank = coding.gain_rank
        self._complaints = Complaints(log)

    def _object(self, cause: str, meanwhile: str) -> None:
        """A replay stops. A live run says so, and goes on as well as it can."""
        if not self._run.pace.survives_failure:
            raise InputError(cause)
        self._complaints.warn(UNFIT, f"{cause} Meanwhile, {meanwhile}.")

    def _object_to_change(self, change: str) -> None:
        cause = f"--scheme gain needs a model that never changes, and {change}. {INSTEAD}"
        self._object(cause, "such rows are left out, and estimates are not exact")

    @abstractmethod
    def link(self, step: int, rows: Rows, basis: Belief | None) -> Linked:
        """`rows` are clean and compact. `basis` is the monitor's newest complete estimate, if any."""
