import pytest
from support import wait_for

from codedtrack.common.roles.liveness import HealthFile


@pytest.mark.parametrize("role", ["observer", "encoder", "worker", "monitor", "dashboard"])
def test_a_role_that_waits_for_its_peers_keeps_making_its_health_file(role, roles, tmp_path):
    alive = tmp_path / "alive"
    roles.start(role, "--health-file", alive, *(["--port", 0] if role == "dashboard" else []))
    wait_for(alive.exists)
    alive.unlink()
    wait_for(alive.exists)


def test_a_file_that_cannot_be_made_is_a_warning(tmp_path, caplog):
    HealthFile(str(tmp_path / "absent" / "alive")).touch()
    assert "cannot touch --health-file" in caplog.text
