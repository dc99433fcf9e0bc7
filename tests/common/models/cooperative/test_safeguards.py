"""What stands behind the gate: weights, the checks of calibration and of mirrors, and fresh starts."""

import numpy as np
from ranging import SQUARE, Circle, Log


def test_a_range_just_inside_the_gate_pulls_little_more_than_an_ordinary_one():
    log = Log(16).sight(SQUARE).odometry()
    table = log.table
    is_spoilt = table.index == table.index[(table.time > 14) & (table.target == "A")][0]
    clean, _ = log.track(SQUARE, sigma_range_share=0)

    def pull(sigmas):
        spoilt = table.assign(range=table.range + 0.3 * sigmas * is_spoilt)
        frame, summary = log.track(SQUARE, spoilt, sigma_range_share=0)
        assert "rejected" not in summary["observations"]
        return np.hypot(frame.x - clean.x, frame.y - clean.y).max()

    # At full weight, it would pull in proportion.
    assert pull(3.75) / pull(1.5) < 1.7


def test_ranges_that_fit_only_a_scale_that_no_radio_has_put_the_vehicle_in_doubt():
    def notices(scale):
        return Log(30).sight(SQUARE, scale=scale).odometry().track(SQUARE)[1]["notices"]

    assert notices(0.1) == {}
    assert "unlikely calibration" in notices(0.35).get("r", "")


class Rebound:
    """It reaches the line through A and B after 10 s, and turns back. Its mirror image drives straight on."""

    def place(self, t):
        return -3 + 0.2 * t + 1j * (0.8 * abs(10 - t) - 10)

    def yaw(self, t):
        return 0 * t


def test_a_vehicle_that_meets_the_line_of_its_only_anchors_is_not_sure_of_either_side():
    log = Log(24, r=Rebound()).sight(SQUARE, every=0.25)
    table = log.table
    frame, summary = log.track(SQUARE, table[(table.time < 4) | table.target.isin(["A", "B"])])
    assert frame.time.max() >= 24
    assert frame.inside[frame.time > 12].mean() > 0.9
    assert "mirror solution" in summary["notices"]["r"]


def test_a_height_that_jumps_for_good_is_believed_after_five_rows():
    log = Log(20).fixes().odometry().heights()
    table = log.table
    frame, summary = log.track(table=table.assign(z=table.z + 30 * (table.time > 10)), sigma_gnss=1)
    after = frame[frame.time > 14]
    assert abs(after.z - 30 - Circle().z(after.time)).to_numpy().max() < 0.5
    assert summary["observations"]["rejected"] == 5


def test_a_standing_vehicle_that_is_turned_by_hand_believes_its_compass_after_five_rows():
    log = Log(20, r=Circle(rate=0)).sight(SQUARE).yaws().odometry()
    table = log.table
    frame, summary = log.track(SQUARE, table.assign(yaw=(table.yaw + 120 * (table.time > 10)) % 360))
    assert abs(frame.yaw[frame.time > 14] - 120).to_numpy().max() < 5
    assert summary["observations"]["rejected"] == 5
