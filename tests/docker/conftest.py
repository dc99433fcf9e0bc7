import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parent))

from images import run
from stack import built


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    with built(tmp_path_factory.mktemp("compose")) as project:
        yield project
    label = f"--filter=label=com.docker.compose.project={project.name}"
    assert not any(
        run("docker", *what, "-q", label) for what in (["ps", "-a"], ["network", "ls"], ["volume", "ls"])
    )
