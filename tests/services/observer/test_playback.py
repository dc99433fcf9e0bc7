"""When a live source's rows go out."""

import math

import numpy as np
import pytest

from codedtrack import fixes
from codedtrack.common.stamps import is_unix
from codedtrack.services.observer.playback import Playback

NOW = 1_700_000_000.0


def play(pieces, clock="auto", ends=True):
    """Pieces are (seconds, [(id, stamp), ...]). Gives when each row went out, and the playback."""
    playback, out, now = Playback(clock), {}, NOW

    def wait(until):
        nonlocal now
        while (due := max(playback.wake, now)) <= until and math.isfinite(due):
            now = due
            for rows in (report.rows for report in playback.due(now)):
                out.update(dict.fromkeys(zip(rows.ids[rows.reporter], rows.time, strict=True), now - NOW))
        now = until

    for seconds, lines in pieces:
        wait(NOW + seconds)
        ids, stamps = zip(*lines, strict=True)
        playback.take(fixes(ids, np.zeros((len(ids), 2)), time=stamps), "seconds", now)
    if ends:
        playback.finish(now)
    wait(math.inf)
    return out, playback


def recording(start, seconds, ids="ab"):
    return [(name, start + t) for t in seconds for name in ids]


@pytest.mark.parametrize(("start", "pieces"), [(0.0, 1), (0.0, 200), (1.5e9, 1), (NOW - 3_700, 200)])
def test_a_recording_plays_at_its_own_pace_through_a_long_pause(start, pieces):
    lines = recording(start, [*range(150), *range(400, 450)])
    size = len(lines) // pieces
    out, playback = play([(at / 1e4, lines[at : at + size]) for at in range(0, len(lines), size)])
    assert out == pytest.approx({line: line[1] - start for line in lines}, abs=0.05)
    assert not is_unix(playback.feed)


def test_so_does_one_that_is_stamped_from_the_present_or_sorted_by_vehicle():
    for start, lines in (NOW, recording(NOW, range(30))), (0, sorted(recording(0, range(0, 600, 10)))):
        assert play([(0, lines)])[0] == pytest.approx({line: line[1] - start for line in lines})


def test_a_recording_that_comes_slowly_at_first_is_paced_once_it_races():
    slow = [(t, recording(0, [t])) for t in range(6)]
    out, _ = play([*slow, (5.1, recording(0, range(6, 30)))])
    assert out["a", 29] == pytest.approx(29)


@pytest.mark.parametrize("wrong", [1e9, -1e9, 500])
def test_a_wrong_clock_in_a_recording_delays_neither_the_others_nor_the_end(wrong):
    lines = [(name, t + wrong * (name == "bad")) for t in range(40) for name in ("bad", "a", "b")]
    out, _ = play([(0, [*lines, ("a", 2e9)])])
    assert [out["b", t] for t in range(40)] == pytest.approx(range(40))
    assert max(out.values()) < 41


@pytest.mark.parametrize(("clock", "start"), [("auto", NOW), ("wall", NOW), ("feed", 1000.0)])
def test_among_live_devices_a_fast_one_soon_waits_no_more_than_the_others(clock, start):
    pieces = [(t, [("a", start + t), ("fast", start + t + 20), ("b", start + t)]) for t in range(10)]
    out, playback = play(pieces, clock, ends=False)
    assert [out["b", start + t] for t in range(10)] == pytest.approx(range(10))
    assert [out["fast", start + t + 20] for t in range(3, 10)] == pytest.approx(range(3, 10))
    assert playback.feed.wall - playback.feed.start == NOW - start


def test_an_old_first_line_does_not_set_a_live_feeds_own_clock_for_good():
    _, playback = play([(0, [("a", 955.0)]), *((t, recording(1000, [t])) for t in range(1, 6))])
    assert playback.feed.wall - playback.feed.start == pytest.approx(NOW - 1000)


@pytest.mark.parametrize(("clock", "unix"), [("auto", True), ("feed", False)])
def test_auto_goes_over_to_unix_time_with_the_first_device_near_the_present(clock, unix):
    out, playback = play([(0, [("unset", 0.0)]), (2, [("slow", NOW - 3_000)])], clock)
    assert is_unix(playback.feed) == unix
    assert len(out) == 2
