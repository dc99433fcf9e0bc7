"""deploy/compose.keys.yml."""

import os
from dataclasses import replace

import pytest
from images import run
from support import cli

pytestmark = [pytest.mark.docker, pytest.mark.timeout(600)]

SECRETS = {role: role for role in ("observer", "encoder", "worker", "monitor")} | {"dashboard": "subscriber"}


def test_it_tracks_with_keys_and_admits_no_one_without(stack, tmp_path):
    user, keys = f"--user={os.getuid()}", tmp_path / "keys"
    stack.compose("run", "--rm", "-T", user, f"--volume={tmp_path}:/out", "observer", "keys", "/out/keys")
    for secret in keys.glob("*.secret"):
        secret.chmod(0o644)
    network = replace(stack.network, keys=str(keys))
    with stack.up("--scale=worker=2", override="compose.keys.yml", network=network, KEYS=keys) as audience:
        audience.sees(stack.containers("worker"))
        assert len(audience.estimate(lambda each: each.status == "complete" and each.step > 5).names) == 10
        status = stack.compose("exec", "-T", "dashboard", "codedtrack", "status", "--timeout=60")
        assert ": mds, step" in status

        stranger = cli("status", "--monitor", network.monitor, "--timeout=1", check=False)
        assert (stranger.returncode, stranger.stdout) == (1, "")
        for service, role in SECRETS.items():
            files = run("docker", "exec", stack.containers(service)[0], "ls", "/run/secrets").split()
            assert [name for name in files if name.endswith(".secret")] == [f"{role}.secret"]
