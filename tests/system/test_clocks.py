"""Devices' clocks and delays, as docs/guides/live.md states them, by every way in. Times here are virtual."""

import itertools
import logging
import random
import re
from dataclasses import replace

import numpy as np
import pytest
from audit import check_order, watch_health
from phones import (
    BEGIN,
    WAYS,
    YEAR_1980,
    Phone,
    Pipe,
    Program,
    drive,
    off_by,
    stuck_at,
    tunnel,
    worst_error,
)
from schedules import seeds
from virtual import World

import codedtrack
from codedtrack.common.counts import WITHDRAWN
from codedtrack.common.options import Coding, Filtering, Safety
from codedtrack.common.roles.core import ENCODER, MONITOR
from codedtrack.common.rows import Rows
from codedtrack.services.encoder.settings import EncoderSettings
from codedtrack.services.observer.reports import Report

SCHEMES = pytest.mark.parametrize("scheme", ["mds", "replication"])


class Fleet:
    """A cluster at its defaults, but for steps of half a second, which make virtual time cheaper."""

    def __init__(self, scheme=None, seed=0, workers=1, **filtering):
        settings = EncoderSettings(Filtering(**{"dt": 0.5} | filtering), Coding(scheme), Safety(0.0))
        self.world = World(settings, seed, workers)
        self.health = watch_health(self.world)

    def restart(self, name, at, seconds):
        self.world.at(BEGIN + at, self.world.kill, name)
        self.world.at(BEGIN + at + seconds, self.world.start, name)

    def run(self, seconds):
        self.world.run(BEGIN + seconds)
        check_order(self.world)
        return self.health[-1]

    @property
    def runs(self):
        return list(dict.fromkeys(estimate.run for _, estimate in self.world.estimates))


def good_phones(**fields):
    return [Phone(f"good{n}", **{"first": 0.4 + 0.23 * n, "has_speed": True} | fields) for n in range(2)]


# A clock, and what is said of it at the end.
CLOCKS = {
    "slightly ahead": (off_by(2.5), "ahead", 2.5),
    "ahead": (off_by(20), "ahead", 20),
    "a day ahead": (off_by(86_400), "ahead", 86_400),
    "a time zone behind": (off_by(-7_200), "behind", -7_200),
    "running from 1980": (off_by(YEAR_1980 - BEGIN), "behind", YEAR_1980 - BEGIN),
    "stuck at 1980": (stuck_at(YEAR_1980), "stuck", YEAR_1980 - BEGIN - 15),
    "stops": (stuck_at(BEGIN + 3, 3), "stuck", -12),
    "stops and recovers": (stuck_at(BEGIN + 2, 2, 7), "ok", 0),
    "jumps ahead": (off_by(300, 4), "ahead", 300),
    "jumps back": (off_by(-300, 4), "behind", -300),
    "jumps ahead and returns": (off_by(30, 3, 7), "ok", 0),
    "jumps back and returns": (off_by(-30, 3, 7), "ok", 0),
    "one wild stamp": (off_by(1e9, 5, 6), "ok", 0),
    "is set after 1980": (stuck_at(YEAR_1980, end=4), "ok", 0),
}


@pytest.mark.parametrize(("fault", "way"), [*zip(CLOCKS, itertools.cycle(WAYS))])
def test_a_wrong_clock_that_is_heard_first_harms_nobody_and_is_named(way, fault, caplog):
    clock, state, offset = CLOCKS[fault]
    fleet, bad, good = Fleet(), Phone("bad", clock, has_speed=True), good_phones()
    drive(fleet.world, WAYS[way](fleet.world, "o"), [bad, *good], 16)
    health = fleet.run(15.9)
    assert max(worst_error(fleet.world, phone, 2) for phone in good) < 10
    assert worst_error(fleet.world, bad, 13) < 15
    assert list(health.sources) == ["bad"]
    source = health.sources["bad"]
    assert (source.clock, source.offset) == (state, pytest.approx(offset, abs=1.1))
    assert health.observations.keys() - {"read", "used", "pending"} == source.left_out.keys()
    assert sum(source.left_out.values()) <= 3
    assert "device bad: " in caplog.text
    assert state == "ok" or "--clock arrival" in source.advice


@pytest.mark.parametrize("way", ["pipe", "raw"])
@pytest.mark.parametrize("clock", [stuck_at(YEAR_1980), off_by(YEAR_1980 - BEGIN), off_by(20)])
def test_a_lone_device_is_followed_whatever_its_clock(way, clock):
    fleet, lone = Fleet(), Phone("lone", clock, has_speed=True)
    drive(fleet.world, WAYS[way](fleet.world, "o"), [lone], 12)
    fleet.run(11.9)
    assert lone.error(replace(fleet.world.estimates[-1][1], time=fleet.world.now))[0] < 15
    assert len(fleet.runs) == 1


@pytest.mark.parametrize(("way", "age"), [("pipe", 10), ("pipe", 45), ("sender", 45)])
def test_an_old_first_line_sets_no_clock_in_the_first_observer_or_a_later_one(way, age):
    fleet, phones = Fleet(), []
    for name, begin in (("first", 0), ("second", 4)):
        observer = WAYS[way](fleet.world, name)
        stale = Phone(name, link=lambda t, begin=begin: begin, first=begin - age, last=begin - age + 1)
        phones.append(Phone(name, first=begin + 0.5))
        drive(fleet.world, observer, [stale, phones[-1]], 10)
    assert fleet.run(11).observations == {"read": 18, "used": 18}
    assert max(worst_error(fleet.world, phone, 7, 10) for phone in phones) < 10


@pytest.mark.parametrize(("scheme", "has_speed"), [("mds", False), ("replication", True), ("uncoded", True)])
def test_a_slow_phone_is_late_data_that_is_all_used_and_never_forgotten(scheme, has_speed):
    fleet, slow = Fleet(scheme, forget=4), Phone("slow", off_by(-90), has_speed=has_speed)
    sent = drive(fleet.world, Pipe(fleet.world, "o"), [slow, *good_phones()], 14)
    health = fleet.run(15)
    assert health.observations == {"read": sent.total(), "used": sent.total()}
    source = health.sources["slow"]
    assert (source.clock, round(source.offset), source.overdue, source.corrected) == ("behind", -90, 14, 0)
    # Taken at its word, it has driven on for 90 s, and nobody can know where to.
    believed = [replace(e, time=e.time + 90) for _, e in fleet.world.estimates if e.time > BEGIN + 1]
    assert all(error < 3 * sigma and sigma > 300 for error, sigma in map(slow.error, believed))


@pytest.mark.parametrize(
    ("scheme", "line_by_line", "seconds", "ahead"),
    [
        ("mds", False, 35, 0),
        ("mds", True, 12, 8),
        ("replication", True, 12, 0),
        ("replication", False, 12, 8),
    ],
)
def test_a_tunnels_buffer_is_used_whole(scheme, line_by_line, seconds, ahead):
    end = 3 + seconds
    link = (lambda t: end + (t - end) / 20 if 3 <= t < end else t) if line_by_line else tunnel(3, end)
    fleet, phone = Fleet(scheme), Phone("tunnel", off_by(ahead), link)
    sent = drive(fleet.world, Pipe(fleet.world, "o"), [phone], end + 3, geodetic=True)
    health = fleet.run(end + 4)
    assert health.observations == {"read": sent.total(), "used": sent.total()}
    assert seconds - 8 <= health.sources["tunnel"].overdue < seconds
    assert worst_error(fleet.world, phone, end + 0.6) < 12


def test_rows_that_cannot_be_used_are_counted_by_device_in_the_log_and_in_status(caplog):
    fleet = Fleet()
    observer = Program(fleet.world, "o")
    drive(fleet.world, observer, good_phones(), 4)
    for number in range(55):
        old = codedtrack.fixes("good0", [number, 0], time=BEGIN - 60 + number)
        link = codedtrack.relative("a", "b", [1, number], time=BEGIN - 60)
        fleet.world.at(BEGIN + 2 + number / 100, observer.send, Rows.join([old, link][: 1 + (number < 5)]))
    health = fleet.run(5)
    assert health.observations["late"] == 60
    assert {name: source.left_out for name, source in health.sources.items()} == {
        "good0": {"late": 55},
        "a": {"late": 5},
    }
    assert re.search(r"left out 60 observations as late \(55 of good0, 5 of a\).*--lag", caplog.text)


@pytest.mark.parametrize(
    ("scheme", "way", "away"), [("mds", "pipe", 1), ("mds", "raw", 12), ("replication", "pipe", 12)]
)
def test_a_restarted_encoder_goes_on_with_a_sparse_geodetic_feed(scheme, way, away):
    fleet, phones = Fleet(scheme), good_phones(every=5, has_speed=False)
    sent = drive(fleet.world, WAYS[way](fleet.world, "o"), phones, away + 18, geodetic=True)
    fleet.restart(ENCODER, 12, away)
    health = fleet.run(away + 19)
    assert (len(fleet.runs), health.sources) == (1, {})
    assert health.observations == {"read": sent.total(), "used": sent.total()}
    assert max(worst_error(fleet.world, phone, 10) for phone in phones) < 20


@SCHEMES
@pytest.mark.parametrize(("delay", "away"), [(0.0, 7), (0.7, 1)])
def test_rows_that_die_with_the_encoder_are_sent_again_and_used_once(scheme, delay, away):
    fleet, phone = Fleet(scheme), Phone("p", link=lambda t: t + delay, every=0.1)
    sent = drive(fleet.world, Pipe(fleet.world, "o"), [phone], away + 5)
    fleet.restart(ENCODER, 3.19, away)
    assert fleet.run(away + 7).observations == {"read": sent.total(), "used": sent.total()}


def test_a_restarted_observer_that_first_hears_a_wrong_clock_keeps_the_run():
    fleet, good = Fleet(), good_phones()
    drive(fleet.world, Program(fleet.world, "first"), good, 3)
    drive(
        fleet.world, second := Pipe(fleet.world, "second"), [Phone("bad", stuck_at(YEAR_1980), first=7)], 12
    )
    drive(fleet.world, second, [replace(phone, first=9.5) for phone in good], 12)
    assert list(fleet.run(12).sources) == ["bad"]
    assert len(fleet.runs) == 1
    assert worst_error(fleet.world, good[0], 2) < 10


def test_offsets_and_counts_outlive_the_encoder():
    fleet, fast = Fleet(), Phone("fast", off_by(20), has_speed=True)
    drive(fleet.world, WAYS["raw"](fleet.world, "o"), [fast], 14)
    fleet.restart(ENCODER, 4.9, 4)
    assert fleet.run(15).sources["fast"].corrected == 14
    assert worst_error(fleet.world, fast, 1) < 10


def test_with_clock_arrival_stamps_are_ignored():
    fleet, slow = Fleet(), Phone("slow", off_by(-90), has_speed=True)
    drive(fleet.world, Pipe(fleet.world, "o", "arrival"), [slow], 10)
    fleet.restart(ENCODER, 3.5, 3)
    assert fleet.run(11).observations == {"read": 10, "used": 10}
    assert worst_error(fleet.world, slow, 1) < 10


def test_a_silent_feed_is_told_from_a_sparse_one(caplog):
    caplog.set_level(logging.WARNING)
    fleet = Fleet(dt=1.0)
    drive(fleet.world, Pipe(fleet.world, "o"), [Phone("p", every=14)], 57)
    assert not fleet.run(9).silent
    assert fleet.run(13).silent
    fleet.run(29)
    caplog.clear()
    first = len(fleet.health)
    fleet.run(70)
    assert not any(health.silent for health in fleet.health[first:])
    health = fleet.run(96)
    assert (health.silent, health.waiting_for) == (True, "observations")
    assert health.silent_for == pytest.approx(40, abs=1.5)
    assert "the feed is silent" in caplog.text


def crowd(world, count, start, seconds, linked):
    """From `start`, this many more vehicles stand in a row, and report 0.8 s late."""
    ids = [f"v{number}" for number in range(count)]
    xy = np.column_stack([100.0 * np.arange(count), np.zeros(count)])
    observer, rows = Program(world, "crowd"), 0
    for t in np.arange(start, seconds, 0.5).tolist():
        parts = [codedtrack.fixes(ids, xy, time=BEGIN + t)]
        parts += [codedtrack.relative(ids[::2], ids[1::2], xy[1::2] - xy[::2], time=BEGIN + t)] * linked
        world.at(BEGIN + t + 0.8, observer.send, Rows.join(parts))
        rows += sum(map(len, parts))
    return rows


@pytest.mark.parametrize(("count", "linked", "restarted"), [(600, False, ENCODER), (100, True, MONITOR)])
def test_a_fleet_that_outgrows_mds_moves_to_replication_and_loses_nothing(count, linked, restarted, caplog):
    fleet, good = Fleet(workers=2), good_phones(every=3, has_speed=False)
    sent = drive(fleet.world, Pipe(fleet.world, "o"), good, 11).total() + crowd(
        fleet.world, count, 7, 10, linked
    )
    fleet.restart(restarted, 11.6, 0.5)
    assert fleet.run(6).scheme == "mds"
    health = fleet.run(14)
    assert (health.scheme, len(fleet.runs)) == ("replication", 1)
    assert health.observations == {"read": sent, "used": sent}
    assert not any("lost" in each.observations for each in fleet.health)
    last = fleet.world.estimates[-1][1]
    assert (len(last.names), last.status) == (count + 2, "complete")
    assert max(worst_error(fleet.world, phone, 6.7) for phone in good) < 15
    assert "moving to replication" in caplog.text


def test_a_scheme_that_was_asked_for_stays():
    fleet = Fleet("mds")
    drive(fleet.world, Pipe(fleet.world, "o"), good_phones(), 2)
    crowd(fleet.world, 70, 1, 1.4, False)
    assert fleet.run(4).scheme == "mds"


@pytest.mark.parametrize("seed", seeds(20), ids="seed{}".format)
def test_schedules_of_bad_clocks_sparse_feeds_and_restarts(seed):
    """Good phones lose no fix and stay close, whatever the bad ones and the roles do."""
    rng = random.Random(seed)
    fleet = Fleet(rng.choice([None, "replication"]), seed, rng.randint(1, 2))
    world, geodetic, every = fleet.world, rng.random() < 0.6, rng.choice([1, 2, 5])
    latency = rng.choice([0, 0.3, 1.5])
    good = good_phones(every=every, link=lambda t: t + latency)
    clocks = [*(clock for clock, *_ in CLOCKS.values()), off_by(-90), off_by(-8)]
    bad = [
        Phone(
            f"bad{n}",
            rng.choice(clocks),
            tunnel(3, rng.choice([3, 12])),
            rng.choice([1, 2]),
            rng.uniform(0, 1),
        )
        for n in range(2)
    ]
    # A raw client sends nothing again, so it may lose what a killed encoder held.
    ways = [WAYS[rng.choice(["pipe", "sender"])](world, "o"), WAYS[rng.choice(list(WAYS))](world, "other")]
    sent = drive(world, ways[0], [*good, bad[0]], 22, geodetic, seed).total()
    sent += drive(world, ways[1], bad[1:], 22, geodetic, seed).total()
    role, at, away = (
        rng.choice([ENCODER, ENCODER, MONITOR, "workers"]),
        rng.uniform(5, 9),
        rng.uniform(0.2, 8),
    )
    if role == "workers":
        for name in world.workers:
            world.at(BEGIN + at, world.kill, name)
        world.at(BEGIN + at + away, world.add_worker)
    else:
        fleet.restart(role, at, away)
    print(f"seed {seed}: {role} away for {away:.1f} s from {at:.1f} s", *ways, *bad, sep="\n")

    health = fleet.run(26)
    assert max(worst_error(world, phone, 3.5, 22) for phone in good) < 20
    assert all(name.startswith("bad") for name in health.sources)
    assert len({e.run for _, e in world.estimates if 3.5 < e.time - BEGIN < 26}) == 1
    charged = sum(sum(source.left_out.values()) for source in health.sources.values())
    charged += health.observations.get("before_start", 0)  # Bad phones' rows, from before any good one's.
    # As the manual says, these are lost: rows with a wrong clock that a killed encoder held, and rows
    # dealt to replication's workers just as all of them went, if none is back within the lag.
    at_risk = {
        ENCODER: bad,
        "workers": [*good, *bad] * (away > 3 and health.scheme != "mds"),
        MONITOR: [],
    }[role]
    unsaved = sum(phone.sends(at - 1, at + 1) for phone in at_risk)
    unsaved += world.monitor.publisher.tally().get(WITHDRAWN, 0)  # A stuck clock can mislead a new track.
    assert 0 <= sent - health.observations["used"] - charged <= unsaved, (health.observations, health.sources)


@SCHEMES
def test_a_rejected_fix_is_charged_to_its_device_once(scheme):
    fleet = Fleet(scheme, workers=3)
    drive(fleet.world, observer := Program(fleet.world, "o"), good_phones(), 7)
    fleet.world.at(BEGIN + 5.1, observer.send, codedtrack.fixes("good1", [1e5, 0], time=BEGIN + 5))
    assert {name: source.left_out for name, source in fleet.run(8).sources.items()} == {
        "good1": {"rejected": 1}
    }


@pytest.mark.parametrize("has_checkpoint", [True, False])
@pytest.mark.parametrize(("latency", "away"), [(0.0, 12), (1.4, 7), (1.4, 0.3), (1.4, 2)])
def test_unlinked_vehicles_lose_no_fix_to_a_monitors_restart(has_checkpoint, latency, away):
    fleet, phones = Fleet("mds"), good_phones(link=lambda t: t + latency, every=1)
    sent = drive(fleet.world, Pipe(fleet.world, "o"), phones, away + 12).total()
    fleet.restart(MONITOR, 8.2, away)
    if not has_checkpoint:
        fleet.world.at(BEGIN + 8.3, setattr, fleet.world, "checkpoint", None)
    health = fleet.run(away + 15)
    assert (health.observations, health.sources) == ({"read": sent, "used": sent}, {})
    assert max(worst_error(fleet.world, phone, away + 10) for phone in phones) < 15
    assert not fleet.world.estimates[-1][1].exact


@pytest.mark.parametrize("role", [ENCODER, MONITOR, "w0"])
def test_unlinked_vehicles_lose_no_fix_when_a_role_pauses_for_longer_than_the_lag(role):
    fleet, phones = Fleet(), good_phones(every=0.5)
    sent = drive(fleet.world, Pipe(fleet.world, "o"), phones, 14).total()
    fleet.world.at(BEGIN + 3.2, fleet.world.freeze, role)
    fleet.world.at(BEGIN + 15.2, fleet.world.freeze, role, False)
    assert fleet.run(18).observations == {"read": sent, "used": sent}
    assert max(worst_error(fleet.world, phone, 16.5) for phone in phones) < 20


@pytest.mark.parametrize("scheme", ["mds", "replication", "central"])
@pytest.mark.parametrize(("count", "age"), [(12, 8), (12, 3000), (2, 45), (1, 45)])
def test_overdue_fixes_leave_the_covariance_of_a_filter_that_had_them_in_time(scheme, count, age):
    fleet, phone = Fleet(scheme), Phone("slow", link=lambda t: 2, first=-age - count + 1, last=-age + 0.5)
    observer = Pipe(fleet.world, "o")
    drive(fleet.world, observer, [phone, *good_phones()], 12)
    fleet.run(12)
    model = fleet.world.monitor.publisher.run.model
    F = np.array([[1, model.dt], [0, 1]])
    G = model.sigma_accel * np.array([model.dt**2 / 2, model.dt])
    last = fleet.world.estimates[-1][1]
    P = np.diag([1e8, 9e4])
    for step in range(round((last.time - BEGIN - phone.first) / model.dt) + 1):
        if step:
            P = F @ P @ F.T + np.outer(G, G)
        if step % 2 == 0 and step < 2 * count:
            P = P - np.outer(P[0], P[0]) / (P[0, 0] + model.sigma_gnss**2)
    # The steps need not fall on the fixes, which moves the last by under a step.
    assert last.cov[last.names.tolist().index("slow"), ::2, ::2] == pytest.approx(P, rel=0.02)
    exact = [(estimate.exact, "slow" in estimate.names) for _, estimate in fleet.world.estimates]
    assert set(exact) == {(True, False), (False, True)}


@SCHEMES
def test_an_outlier_just_after_overdue_fixes_is_rejected(scheme):
    fleet, phone = Fleet(scheme), Phone("tunnel", link=tunnel(3, 12), last=7)
    drive(fleet.world, observer := Pipe(fleet.world, "o"), [phone], 14)
    fleet.world.at(BEGIN + 13.1, observer.send, codedtrack.fixes("tunnel", [1e5, 0], time=BEGIN + 13))
    assert fleet.run(15).observations == {"read": 8, "used": 7, "rejected": 1}
    assert worst_error(fleet.world, phone, 13) < 50


@SCHEMES
@pytest.mark.parametrize("delay", [0, 8])
def test_three_unrelated_outliers_are_rejected_on_a_prompt_link_and_on_a_slow_one(scheme, delay):
    fleet, van = Fleet(scheme), Phone("van", link=lambda t: t + delay)
    wild = {12: [2e4, 0], 13: [0, -2e4], 14: [-2e4, 0]}
    true_fix = van.fix
    van.fix = lambda t, *rest: (
        codedtrack.fixes("van", wild[t], time=BEGIN + t) if t in wild else true_fix(t, *rest)
    )
    drive(fleet.world, Pipe(fleet.world, "o"), [van, *good_phones()], 28)
    assert fleet.run(28).observations["rejected"] == 3
    assert worst_error(fleet.world, van, 18) < 150


def test_what_an_observer_left_out_before_the_run_began_keeps_its_reason():
    fleet = Fleet()
    observer = Program(fleet.world, "o")
    fleet.world.at(BEGIN, observer.post, Report(skipped={"retained": 2}))
    drive(fleet.world, observer, good_phones(), 2)
    assert fleet.run(3).observations == {"read": 6, "used": 4, "retained": 2}


def test_rows_that_waited_for_a_first_monitor_are_not_held_against_their_devices():
    fleet = Fleet()
    fleet.world.kill(MONITOR)
    fleet.world.at(BEGIN + 9, fleet.world.start, MONITOR)
    sent = drive(fleet.world, Pipe(fleet.world, "o"), good_phones(), 12).total()
    health = fleet.run(13)
    assert (health.observations, health.sources) == ({"read": sent, "used": sent}, {})


@SCHEMES
def test_a_monitor_that_restarts_without_a_checkpoint_goes_on_from_the_last_estimate(scheme):
    fleet, phones = Fleet(scheme), good_phones(every=5, has_speed=False)
    sent = drive(fleet.world, Pipe(fleet.world, "o"), phones, 19).total()
    fleet.restart(MONITOR, 12, 2)
    fleet.world.at(BEGIN + 13, setattr, fleet.world, "checkpoint", None)
    assert fleet.run(20).observations == {"read": sent, "used": sent}
    assert max(worst_error(fleet.world, phone, 14.6) for phone in phones) < 20
