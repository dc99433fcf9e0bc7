import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from pyproj import Transformer

from codedtrack.common import wire
from codedtrack.common.errors import InputError
from codedtrack.common.estimate import Health, SourceStatus, WorkerStatus
from codedtrack.common.estimation import geodesy
from codedtrack.services.dashboard import access, documents, metrics
from codedtrack.services.dashboard.board import HISTORY_STEPS, Board
from codedtrack.services.dashboard.controls import Controls
from codedtrack.services.dashboard.tiles import BaseMap, template


def samples(view):
    families = text_string_to_metric_families(metrics.exposition(view).decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_the_feed_goes_through_its_states(estimate):
    board = Board()
    assert (board.feed(0), documents.waiting_for(board.view(0))) == ("waiting", "the monitor")
    board.take(Health(waiting_for="an observer"), 1)
    assert (board.feed(1), documents.waiting_for(board.view(1))) == ("waiting", "an observer")
    board.take(estimate(), 2)
    assert board.feed(2) == "live"
    board.take(Health("r"), 9)
    assert board.feed(9) == "stalled"
    assert board.feed(20) == "lost"
    board.take(Health("r", finished=True), 21)
    assert board.feed(99) == "finished"


def test_a_slow_run_is_fresh_between_its_steps(estimate):
    board = Board()
    board.take(estimate(dt=60.0), 0)
    board.take(Health("r"), 59)
    assert board.feed(59) == "live"


def test_a_page_gets_only_what_it_lacks_from_a_bounded_history(estimate):
    board = Board()
    for step in range(1000):
        board.take(estimate(step), 0)
    view = board.view(0)
    assert [sample["step"] for sample in documents.frame(view, "r", 997)["history"]] == [998, 999]
    assert documents.frame(view, "r", 999)["fleet"] is None
    assert len(documents.frame(view, "another run", 999)["history"]) == HISTORY_STEPS
    board.take(estimate(0, run="next"), 1)
    assert [sample["step"] for sample in board.view(1).history] == [0]


def test_a_general_model_has_states_and_no_vehicles(estimate):
    board = Board()
    board.take(estimate(names=["level"], mean=np.array([3.0]), cov=np.array([[4.0]])), 0)
    state = documents.state(board.view(0))
    assert (state["vehicles"], state["states"]) == ([], [{"name": "level", "value": 3.0, "sigma": 2.0}])


def test_metrics_keep_counters_but_drop_gauges_when_the_feed_is_lost(estimate):
    board = Board()
    workers = [WorkerStatus("w-1", "live", 0.0), WorkerStatus("w-2", "gone", 9.0)]
    board.take(Health("r", workers=workers, steps={"steps": 7, "complete": 5, "partial": 2}), 0)
    board.take(estimate(latency=0.03, errors={"rmse": 0.2}), 0)
    live, lost = samples(board.view(0)), samples(board.view(60))
    assert all(name.startswith("codedtrack_") for name, *_ in live)
    assert live["codedtrack_workers", "gone"] == live[("codedtrack_feed_fresh",)] == 1
    assert live[("codedtrack_latency_seconds",)] == 0.03
    assert live["codedtrack_position_error_meters", "tracker"] == 0.2
    assert lost["codedtrack_steps_total", "complete"] == 5
    assert lost[("codedtrack_feed_fresh",)] == 0
    assert not lost.keys() & {("codedtrack_workers", "live"), ("codedtrack_latency_seconds",)}


def test_a_frozen_worker_can_be_thawed_after_the_cluster_forgets_it():
    lines = []
    controls = Controls(lines.append)
    controls.press("freeze", "w-1", ["w-1"])
    controls.press("thaw", "w-1", [])
    assert (lines, controls.stopped) == ([b"freeze w-1\n", b"thaw w-1\n"], {})


def test_a_name_cannot_hold_a_second_command():
    with pytest.raises(InputError, match="no such worker"):
        Controls(pytest.fail).press("kill", "w\nadd", ["w\nadd"])


def test_on_a_network_any_name_may_read_but_only_this_machine_may_press():
    assert access.may_read({"host": "dashboard:8050"}, access.allowed_hosts("0.0.0.0", None))
    assert not access.may_read({"host": "dashboard:8050"}, access.allowed_hosts("0.0.0.0", "fleet.example"))
    assert access.may_press({"host": "[::1]:8050"}, "::1")
    assert not access.may_press({"host": "localhost:8050"}, "192.0.2.1")


@pytest.mark.parametrize(
    ("host", "metrics", "state"),
    [
        ("10.244.1.7:8050", True, True),
        ("[fd00::7]:8050", True, True),
        ("codedtrack-dashboard:8050", True, True),
        ("codedtrack-dashboard.fleet.svc:8050", True, True),
        ("codedtrack-dashboard.fleet.svc.cluster.local.:8050", True, True),
        ("codedtrack-dashboard.fleet:8050", True, False),
        ("codedtrack-dashboard.other.example", False, False),
        ("codedtrack-dashboard.fleet.svc.example", False, False),
        ("other.fleet.svc", False, False),
    ],
)
def test_kubernetes_can_scrape_it_by_address_or_by_service(host, metrics, state):
    hosts = access.allowed_hosts("0.0.0.0", "codedtrack-dashboard")
    assert access.may_read({"host": host}, hosts, "/metrics") == metrics
    assert access.may_read({"host": host}, hosts, "/api/state") == state


def test_a_silent_feed_is_not_fresh_and_wrong_clocks_are_counted(estimate):
    board = Board()
    board.take(estimate(), 0)
    sources = {"$": SourceStatus("ahead", 20.0), "b": SourceStatus(left_out={"late": 2})}
    board.take(wire.unpack(wire.pack(Health("r", sources=sources, silent_for=40.0, silent=True))), 0)
    health, found = documents.health(board.view(0)), samples(board.view(0))
    assert (health["feed"], health["fresh"], health["silent_for"]) == ("silent", False, 40)
    assert (found[("codedtrack_feed_fresh",)], found[("codedtrack_observation_silence_seconds",)]) == (0, 40)
    assert (found["codedtrack_wrong_clocks", "ahead"], found["codedtrack_wrong_clocks", "behind"]) == (1, 0)
    assert documents.state(board.view(0))["sources"] == sources


def test_a_forgotten_vehicle_keeps_its_last_time_until_it_returns(estimate):
    board = Board()
    board.take(estimate(400, silent_for=np.array([30.0, 0.0])), 0)
    board.take(estimate(401, ["b"], silent_for=np.array([0.1])), 0)
    assert board.view(0).forgotten == (("a", 10.0),)
    board.take(estimate(402), 0)
    assert board.view(0).forgotten == ()


@pytest.mark.parametrize("origin", [(50.8, -1.1), (-16.8, 179.999), (78.2, 15.6)])
def test_tiles_cover_the_view_and_lie_where_web_mercator_puts_them(origin):
    tiles = BaseMap("http://127.0.0.1/{z}/{x}/{y}").cover(origin, 300.0, -200.0, 0.5, 800, 600)
    to_mercator = Transformer.from_crs(geodesy.definition(origin), "EPSG:3857", always_xy=True)
    for tile in tiles:
        zoom, column, row = map(int, tile["url"].split("/")[-3:])
        size = 2 * np.pi * 6_378_137 / 2**zoom
        x, y = to_mercator.transform(*np.mean(tile["corners"][1:], axis=0))
        assert (x / size, -y / size) == pytest.approx(
            np.array([column, row]) + 0.5 - 2 ** (zoom - 1), abs=1e-3
        )
        assert 180 < 0.5 * np.hypot(*np.subtract(*tile["corners"][:2])) < 363  # pixels
    corners = np.concatenate([tile["corners"] for tile in tiles])
    assert (corners.min(axis=0) <= (-500, -800)).all() and (corners.max(axis=0) >= (1100, 400)).all()


@pytest.mark.parametrize(
    "url", ["https://host/{z}/{x}.png", "file:///{z}/{x}/{y}", "http://a; b/{z}/{x}/{y}"]
)
def test_a_bad_tile_template_is_refused(url):
    with pytest.raises(ValueError, match="must be a URL"):
        template(url)
