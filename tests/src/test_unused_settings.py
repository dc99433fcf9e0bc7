"""Settings that change nothing for a log say so, and hints never make the sigmas overconfident."""

import numpy as np
import pytest
from logs import drive, with_links

import codedtrack

LOG, TRUTH = drive(40)
OTHER = drive(40, seed=1, name="other")
LINKED = with_links([LOG, OTHER[0]], [TRUTH, OTHER[1]], [(0, 1, slice(40))])


def said(caplog):
    return [record.getMessage() for record in caplog.records if "no effect" in record.getMessage()]


@pytest.mark.parametrize(
    ("log", "options", "words"),
    [
        (LOG, {"sigma_v2v": 1}, "--sigma-v2v has no effect here: the log has no relative position"),
        (LOG, {"sigma_speed": 1}, "the log has no velocity"),
        (
            LOG.assign(sigma_gnss=3),
            {"sigma_gnss": 1},
            "its own sigma. It only makes --gnss-bias default to 0",
        ),
        (LOG, {"lag": 2, "seal": 0.1}, "--lag, --seal have no effect"),
        (LOG, {"forget": 100}, "no vehicle is silent for more than 1 s"),
        (LOG, {"horizon": 10}, "no --warnings file"),
        (LINKED, {"shard_size": 32}, "need no shards"),
        (LOG, {"smooth": True, "workers": 3}, "--smooth runs in one process"),
        (LOG, {"scheme": "central", "rate": "1/2"}, "no redundancy"),
        (LOG, {"seed": 4}, "nothing in this run is random"),
        (LOG, {"speed_unit": "knots"}, "no column of speed"),
        (LOG, {"time_zone": "Europe/Berlin"}, "not dates"),
        (LOG, {"vehicle_id": "bus"}, "names its vehicles"),
        (LOG, {"sigma_range": 1}, "no range"),
        (LOG.assign(z=1), {"height": 3, "drift_yaw": 1, "walk_climb": 1}, "--height, --drift-yaw have no"),
        (LOG, {"walk_climb": 1}, "no z"),
    ],
)
def test_a_setting_without_effect_says_so(log, options, words, caplog):
    codedtrack.track(log, **options)
    (message,) = said(caplog)
    assert words in message


@pytest.mark.parametrize(
    ("log", "options"),
    [
        (LOG, {}),
        (LOG.assign(sigma_gnss=[3] * 39 + [np.nan]), {"sigma_gnss": 1, "sigma_accel": 1, "gate": "off"}),
        (LINKED, {"sigma_v2v": 1, "smooth": True}),
        (LOG.drop(range(10, 20)), {"forget": 5}),
        (LOG.drop(range(2, 38)), {"forget": 100, "dt": 1}),
        (drive(40, speeds=True)[0].drop(columns="id"), {"sigma_speed": 1, "vehicle_id": "bus"}),
    ],
)
def test_a_setting_with_an_effect_passes_in_silence(log, options, caplog):
    codedtrack.track(log, **options)
    assert said(caplog) == []


@pytest.mark.parametrize("way", [{}, {"smooth": True}, {"scheme": "central"}])
@pytest.mark.parametrize("shift", [0, 0.3])
def test_a_truth_that_scores_nothing_says_so(way, shift, tmp_path, caplog):
    LOG.assign(time=LOG.time + shift).to_csv(truth := tmp_path / "truth.csv", index=False)
    summary = codedtrack.track(LOG, truth=truth, **way).summary
    assert (summary["rmse_p90"] is None) == ("--truth has no effect" in caplog.text) == bool(shift)


def test_steady_fixes_get_no_advice_and_noisy_ones_keep_their_bias():
    steady, noisy = (codedtrack.track(drive(100, sigma=sigma)[0]).summary for sigma in (0.1, 15))
    assert steady["innovations"]["gnss"]["nis"] < 0.1
    assert steady["innovations"]["gnss"]["advice"] is None
    assert "--gnss-bias auto" in noisy["innovations"]["gnss"]["advice"]
