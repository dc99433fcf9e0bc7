"""Published sigmas cover the error that averaging cannot remove."""

import numpy as np
import pandas as pd
import pytest
from logs import drive, errors
from scipy.signal import lfilter

import codedtrack


def wandering():
    """Fixes whose errors keep 99% from one to the next, and are smaller than stated."""
    log, truth = drive(3000, sigma=0.3)
    random = np.random.default_rng(1)
    log[["x", "y"]] += lfilter([1], [1, -0.99], random.normal(0, 3 * 0.141, (3000, 2)), axis=0)
    return log.assign(sigma_gnss=4), truth


@pytest.mark.parametrize("smooth", [False, True])
def test_the_circle_holds_the_truth_of_a_receiver_whose_error_wanders(smooth):
    log, truth = wandering()
    honest, bare = (codedtrack.track(log, smooth=smooth, gnss_bias=bias) for bias in (None, 0))
    error, radius = errors(honest, truth)
    assert np.mean(error < radius) > 0.9
    assert np.median(radius) < 1.5 * np.quantile(error, 0.95)
    assert np.mean(np.less(*errors(bare, truth))) < (0.8 if smooth else 0.97)
    states = ["x", "y", "vx", "vy"]
    assert honest.table.select(states) == bare.table.select(states)


@pytest.mark.parametrize("way", [{}, {"scheme": "central"}, {"smooth": True}])
def test_a_stated_bias_is_added_and_a_stated_sigma_has_none(way):
    log = drive(20)[0]
    plain, stated, biased, auto = (
        codedtrack.track(log, **way, **options).to_pandas()["sigma_y"]
        for options in (
            {"gnss_bias": 0},
            {"sigma_gnss": 5},
            {"gnss_bias": 2},
            {"sigma_gnss": 5, "gnss_bias": "auto"},
        )
    )
    pd.testing.assert_series_equal(stated, plain)
    np.testing.assert_allclose(biased**2, plain**2 + 4)
    assert (auto**2 > plain**2 + 9).all()


def test_a_wild_fix_does_not_swell_the_sigmas():
    log = drive(40)[0]
    clean = codedtrack.track(log).to_pandas()["sigma_x"]
    log.loc[[0, 20], "x"] += 50_000
    assert (codedtrack.track(log).to_pandas()["sigma_x"] / clean)[6:].max() < 1.3


@pytest.mark.parametrize("way", [{}, {"scheme": "central"}, {"smooth": True}])
def test_a_fix_that_says_it_is_coarse_does_not_swell_later_sigmas(way):
    log = drive(60)[0].assign(sigma_gnss=5.0)
    clean = codedtrack.track(log, **way).to_pandas()["sigma_x"]
    log.loc[[0, 30], ["x", "sigma_gnss"]] += [900, 1500]
    ratio = codedtrack.track(log, **way).to_pandas()["sigma_x"] / clean
    assert ratio.drop([0, 1, 30]).between(0.85, 1.2).all()


@pytest.mark.parametrize("smooth", [False, True])
def test_a_receiver_that_turns_coarse_for_good_is_believed_at_once(smooth):
    log, truth = drive(120, sigma=0.02)
    log = log.assign(sigma_gnss=np.repeat([0.02, 3.0], 60))
    log.loc[60:, "x"] += 2.5
    error, radius = errors(codedtrack.track(log, smooth=smooth), truth)
    assert (error < radius).mean() > 0.97
    assert np.median(radius[:50]) < 0.2 * np.median(radius[70:])


def test_a_whole_log_and_the_monitor_weigh_mixed_fixes_alike():
    log = drive(80)[0].assign(sigma_gnss=np.random.default_rng(0).choice([3.0, 40.0, 1500.0], 80))
    whole, stepped = (codedtrack.track(log, **way).to_pandas() for way in ({}, {"scheme": "central"}))
    np.testing.assert_allclose(whole["sigma_x"], stepped["sigma_x"], rtol=1e-6)


def test_a_tracker_publishes_it_and_warns_without_it():
    def last(**options):
        with codedtrack.Tracker(dt=1, horizon=3, **options) as tracker:
            for step in range(8):
                xy = [[10 * step, 0], [180 - 10 * step, 1]]
                estimate = tracker.step(codedtrack.fixes(["a", "b"], xy=xy, sigma=1))
        return estimate

    honest, bare = last(), last(gnss_bias=0)
    np.testing.assert_allclose(honest.cov - bare.cov, [np.diag([0.37, 0.37, 0, 0])] * 2, atol=1e-3)
    assert honest.warnings.probability.tolist() == bare.warnings.probability.tolist() != []


@pytest.mark.parametrize("value", ["-1", "some", "nan"])
def test_a_bad_bias_is_refused(value):
    with pytest.raises(codedtrack.InputError, match="auto or a number"):
        codedtrack.track(drive(5)[0], gnss_bias=value)


def test_a_report_does_not_say_again_how_the_truth_was_read(tmp_path, caplog):
    log, truth = drive(20)
    truth.to_csv(path := tmp_path / "truth.csv", index=False)
    with caplog.at_level("INFO", "codedtrack"):
        codedtrack.track(log, truth=str(path), report=str(tmp_path / "report.html"))
    assert caplog.text.count("truth.csv: read") == 1


@pytest.mark.parametrize("way", [{}, {"scheme": "central"}, {"smooth": True}])
def test_a_coarse_fix_does_not_swell_the_heights_sigma(way):
    log = drive(40)[0].assign(z=100.0, sigma_gnss=5.0)
    clean = codedtrack.track(log, **way).to_pandas()["sigma_z"]
    log.loc[20:22, "sigma_gnss"] = 1500.0
    assert (codedtrack.track(log, **way).to_pandas()["sigma_z"] / clean).between(0.9, 1.5).all()


def test_the_summary_gives_the_error_with_and_without_the_transient(tmp_path):
    log, truth = drive(200, sigma=0.1)
    log.loc[:80, "x"] += 5.0
    truth.to_csv(path := tmp_path / "truth.csv", index=False)
    run = codedtrack.track(log, truth=str(path), sigma_gnss=1)
    per_axis = errors(run, truth)[0] / np.sqrt(2)
    assert run.summary["rmse_p90_uncut"] == pytest.approx(np.percentile(per_axis, 90))
    assert run.summary["rmse_p90"] < run.summary["rmse_p90_uncut"] / 2
