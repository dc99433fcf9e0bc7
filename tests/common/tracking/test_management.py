"""One rule decides when a track starts again, whichever way its fixes come."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fleets import cleaned, make_run, rows_of

import codedtrack
from codedtrack.common.counts import WITHDRAWN
from codedtrack.common.options import DEFAULT_GATE
from codedtrack.common.pipeline.history import History, advance
from codedtrack.common.rows import Rows
from codedtrack.services.encoder.out_of_sequence import Fates, LateFixes

MODEL = {"dt": 1.0, "sigma_accel": 1.0, "sigma_gnss": 3.0, "sigma_speed": 0.5, "forget": 12.0}
STEPS = 60


def troubled(seed):
    """Fixes on and off the steps, with wild first ones, bursts, unrelated outliers, jumps and silences."""
    rng = np.random.default_rng(seed)
    lines = []
    for name in "abcdef":
        place, velocity = rng.normal(0, 500, 2), rng.normal(0, 10, 2)
        off, left, quiet = np.zeros(2), 0, 0
        has_speed, is_on_steps = rng.random(2) < 0.5
        for step in range(STEPS):
            if not left and rng.random() < (0.4 if step < 3 else 0.12):
                left, agrees, scale = rng.integers(1, 6), rng.random() < 0.5, rng.choice([60, 600, 2e4])
                off = rng.normal(0, scale, 2)
            elif left and not agrees:
                off = rng.normal(0, scale, 2)
            place = place + (rng.random() < 0.02) * rng.normal(0, 2e3, 2)
            quiet = quiet - 1 if quiet else (rng.random() < 0.04) * rng.integers(1, 20)
            for _ in range(0 if quiet and step else 1 if is_on_steps else rng.integers(1, 3)):
                time = step - (0 if is_on_steps or not step else rng.uniform(0.01, 0.9))
                xy = place + time * velocity + rng.normal(0, 3, 2) + off * bool(left)
                lines.append((time, name, *xy, *(velocity if has_speed else [np.nan] * 2)))
            left = max(left - 1, 0)
    return pd.DataFrame(lines, columns=["time", "id", "x", "y", "vx", "vy"]).sort_values(
        "time", kind="stable"
    )


def by_step(run, log):
    ids, reporter = np.unique(log.id.to_numpy(str), return_inverse=True)
    values = log[["x", "y", "vx", "vy"]].to_numpy()
    rows = replace(Rows.of_states(0.0, log.id.to_numpy(str), values), ids=ids, reporter=reporter)
    rows = run.model.clean(replace(rows, time=log.time.to_numpy()))[0]
    return [rows.take(np.ceil(rows.time) == step).compact() for step in range(STEPS)]


def prompt(run, log):
    history, rejected, withdrawn = History.starting(run.model.start(0)), Counter(), 0
    for step, rows in enumerate(by_step(run, log)):
        done = advance(run, history, step, rows)
        history = done.history
        rejected.update((step, name) for name in rows.reporters[done.rejected].tolist())
        withdrawn += done.tally.get(WITHDRAWN, 0)
    return rejected, withdrawn


def late(run, log, delay=8):
    rejected, withdrawn = Counter(), []

    def leave_out(reason, by_vehicle):
        assert reason == "rejected"
        rejected.update({(step, name): count for name, count in by_vehicle.items()})

    fixes = LateFixes(run, Fates(leave_out, lambda *_: None, withdrawn.append), lambda rows: rows)
    for step, rows in enumerate(by_step(run, log)):
        assert fixes.divert(rows, np.ones(len(rows), bool), "late").all()
        fixes.revise(rows.take(slice(0)), step + delay, run.wall(step + delay))
    return rejected, sum(withdrawn)


def whole(log, folder):
    summary = codedtrack.track(log, fixes=folder / "fixes.csv", **MODEL).summary
    assert summary["ran"] == "as a whole"
    fixes = pd.read_csv(folder / "fixes.csv").query("rejected == 1")
    rejected = Counter(zip(np.ceil(fixes.time).astype(int).tolist(), fixes.id, strict=True))
    return rejected, summary["observations"]["rejected"] - rejected.total()


@pytest.mark.parametrize("seed", range(25))
def test_prompt_fixes_late_ones_and_a_whole_log_get_the_same_verdicts(seed, tmp_path):
    run, log = make_run(lag=3, gate=DEFAULT_GATE, **MODEL), troubled(seed)
    expected = prompt(run, log)
    assert expected[0].total() > 10
    assert late(run, log) == expected
    assert whole(log, tmp_path) == expected


@pytest.mark.parametrize(
    ("messages", "left_out"),
    [
        ([[1, 2, 3, 4, 5], [(12, 9e3)], [6, 7, 8]], {"rejected": 1}),
        ([[(6, np.nan)], [1, 2, 3]], {"unanchored": 1}),
        ([[5.2, 5.4, 5.6], [5.2, 5.4, 5.6]], {"late": 2, "duplicate": 1}),
    ],
    ids=["after an outlier", "after a speed", "sent twice"],
)
def test_late_fixes_are_used_once_whatever_unused_row_came_before(messages, left_out):
    run, counts = make_run(lag=3, gate=DEFAULT_GATE, **MODEL), Counter()
    fates = Fates(lambda reason, by_vehicle: counts.update({reason: by_vehicle.total()}), lambda *_: None)
    fixes = LateFixes(run, fates, lambda rows: rows)
    for step, message in enumerate(messages, 20):
        reports = [each if isinstance(each, tuple) else (each, 0.0) for each in message]
        rows = cleaned(run, rows_of(*((time, "van", None, (x, x, 0, 0)) for time, x in reports)))
        fixes.divert(rows, np.ones(len(rows), bool), "late")
        fixes.revise(rows.take(slice(0)), step, run.wall(step))
    assert counts == left_out


def heights(wild, **options):
    z = np.array([100.0] * 10 + wild + [100.0] * 5)
    log = {"time": np.arange(len(z)), "x": 0 * z, "y": 0 * z, "z": z}
    return codedtrack.track(log, sigma_z=1, **options).to_pandas().z.to_numpy()[10:]


@pytest.mark.parametrize("scheme", [None, "central"])
def test_heights_follow_a_jump_but_not_unrelated_outliers_and_nothing_is_rejected_without_a_gate(scheme):
    assert heights([5e3, -7e3, 2e4], scheme=scheme) == pytest.approx(100)
    assert heights([5e3] * 3, scheme=scheme)[:3] == pytest.approx([100, 100, 5e3])
    assert heights([5e3], scheme=scheme, gate="off")[0] > 1e3
