import os
import re
import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support import cli, wait_for

from codedtrack.common import wire
from codedtrack.common.errors import InputError
from codedtrack.common.models.fleet import FleetModel
from codedtrack.common.models.linear.model import LinearBelief
from codedtrack.common.pipeline.ledger import Link
from codedtrack.common.run import Run
from codedtrack.common.tracking.fleet_belief import FleetBelief
from codedtrack.services.monitor.checkpoint import Checkpoint, Cursor, Store, from_bytes, to_bytes


def checkpoint(step=7, model=None):
    belief = FleetBelief.fresh(step, np.array(["a"]), np.ones((1, 2)))
    return Checkpoint(Run("run", model or FleetModel()), Link(belief), Cursor("run", step), {"read": 3.0})


def restart(folder, *saved):
    """One life of a monitor: what it found, having then saved these."""
    with closing(Store(folder)) as store:
        found = store.load()
        for value in saved:
            store.save(value)
    return found


def files(folder):
    return {path: path.read_bytes() for path in folder.glob("*.checkpoint")}


def test_it_comes_back_with_the_cursor_written_since(tmp_path):
    assert restart(tmp_path, checkpoint(), Cursor("run", 8, {"a long one": 1}), Cursor("run", 9)) is None
    expected = replace(checkpoint(), cursor=Cursor("run", 9), cursor_is_exact=True)
    assert wire.dumps(restart(tmp_path)) == wire.dumps(expected)


@pytest.mark.parametrize(
    "cursor", [b"", to_bytes(Cursor("run", 9))[:-1], to_bytes(Cursor("run", 6)), to_bytes(Cursor("other", 9))]
)
def test_a_cursor_that_is_torn_old_or_of_another_run_is_not_trusted(tmp_path, cursor):
    restart(tmp_path, checkpoint())
    (tmp_path / "cursor").write_bytes(cursor)
    found = restart(tmp_path)
    assert (found.cursor.step, found.cursor_is_exact) == (7, False)


def test_a_save_that_stops_halfway_leaves_the_last_one(tmp_path, monkeypatch, caplog):
    def full(descriptor):
        os.ftruncate(descriptor, 30)
        raise OSError(28, "No space left on device")

    restart(tmp_path, checkpoint())
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        restart(tmp_path, checkpoint(8))
    assert "No space left" in caplog.text
    assert restart(tmp_path, checkpoint(9)).link.belief.step == 7
    assert restart(tmp_path).link.belief.step == 9


def test_every_flipped_byte_and_every_cut_is_noticed():
    data = to_bytes(checkpoint())
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            with pytest.raises(ValueError, match=r"damaged|format version"):
                from_bytes(damaged, Checkpoint)


WRONG = {
    "damaged": to_bytes(checkpoint())[:-5],
    "format version 2": to_bytes(checkpoint()).replace(b"TRK\0\0\0\1", b"TRK\0\0\0\2"),
    "not a checkpoint": to_bytes(Cursor("run", 1)),
    "another model": to_bytes(replace(checkpoint(), link=Link(LinearBelief(0, np.zeros(1), np.eye(1))))),
}


@pytest.mark.parametrize("cause", WRONG)
def test_one_that_cannot_be_read_is_named_and_left_alone(tmp_path, cause):
    (path := tmp_path / "a.checkpoint").write_bytes(WRONG[cause])
    with pytest.raises(InputError, match=f"{re.escape(str(path))}: .*{cause}.*untouched"):
        restart(tmp_path, checkpoint())
    assert files(tmp_path) == {path: WRONG[cause]}


def test_the_monitor_will_not_start_on_a_damaged_one(tmp_path, roles):
    (path := tmp_path / "a.checkpoint").write_bytes(WRONG["damaged"])
    done = cli("monitor", "--checkpoint", tmp_path, "--monitor", roles.network.monitor, check=False)
    assert (done.returncode, f"{path}: cannot resume" in done.stderr) == (2, True)
    assert files(tmp_path) == {path: WRONG["damaged"]}


def test_another_models_is_kept_with_a_warning(tmp_path, caplog):
    restart(tmp_path, checkpoint())
    ((path, before),) = files(tmp_path).items()
    os.utime(path, (1, 1))
    restart(tmp_path, checkpoint(model=FleetModel(dt=1.0)))
    assert f"{path} is for another model: it is kept" in caplog.text
    assert (files(tmp_path)[path], len(files(tmp_path))) == (before, 2)
    assert restart(tmp_path).run.dt == 1.0


def test_a_stalled_disk_holds_up_no_save(tmp_path, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(
        "codedtrack.services.monitor.checkpoint.to_bytes", lambda value: released.wait() and to_bytes(value)
    )
    with closing(Store(tmp_path)) as store:
        for step in range(5):
            store.save(checkpoint(step))
            store.save(Cursor("run", step + 1))
        assert not files(tmp_path)
        released.set()
    found = restart(tmp_path)
    assert (found.link.belief.step, found.cursor.step) == (4, 5)


def test_the_cursor_of_a_monitor_that_was_killed_may_be_behind(tmp_path):
    restart(tmp_path, checkpoint(), Cursor("run", 8))
    with closing(Store(tmp_path)) as killed:
        assert killed.load().cursor_is_exact
        assert not restart(tmp_path).cursor_is_exact
        killed.save(Cursor("run", 9))
        wait_for(lambda: (tmp_path / "cursor").read_bytes() == to_bytes(Cursor("run", 9, may_trail=True)))
        assert not restart(tmp_path).cursor_is_exact
