"""Times of day that are written as one number, hhmmss."""

import numpy as np

from codedtrack.common.arrays import Floats
from codedtrack.common.io.readers import cells
from codedtrack.common.io.readers.cells import Cells


def seconds(values: Floats) -> Floats:
    """Since midnight, or NaN for what is no time of day."""
    with np.errstate(invalid="ignore"):
        hours, rest = np.divmod(values, 10_000)
        minutes, rest = np.divmod(rest, 100)
    possible = (values >= 0) & (hours < 24) & (minutes < 60) & (rest < 61)
    since: Floats = np.where(possible, hours * 3600 + minutes * 60 + rest, np.nan)
    return since.round(6)


def is_possible(values: Floats) -> bool:
    """Allows for a few damaged cells."""
    known = values[~np.isnan(values)]
    return bool(len(known) and np.isnan(seconds(known)).sum() <= len(known) // 50)


def is_padded(column: Cells) -> bool:
    """Nobody writes seconds as 093040, but a counter may be padded from 000000 on."""
    sample = cells.sample(column)
    six = cells.matches(sample, r"^\s*\d{6}([.,]\d*)?\s*$")
    return bool(six.sum() > len(six) / 2 and cells.matches(sample, r"^\s*0[1-9]\d{4}([.,]|\s*$)").any())


def rolls_over(values: Floats) -> bool:
    """Whether the leaps from 59 to 00 are steps like the others, once they are read as minutes or hours."""
    raw = np.unique(values[~np.isnan(seconds(values))])
    as_number = np.diff(raw)
    as_clock = np.diff(seconds(raw))
    if len(raw) < 3:
        return False
    crosses = as_number - as_clock > 1
    if crosses.all():
        if len(np.unique(np.floor(raw) % 100)) >= 15:
            return True  # so many would hardly all lie below 60 by chance
        crosses = np.diff(raw // 10_000) > 0
    if crosses.all():
        return False
    usual = np.median(as_clock[~crosses])
    fits = crosses & (as_clock <= 3 * usual) & (np.abs(as_clock - usual) < np.abs(as_number - usual))
    # A short count of seconds may well have one gap from the 50s to the 100s.
    return bool(fits.sum() >= max(crosses.sum() / 2, 1 if raw[-1] >= 10_000 else 2))
