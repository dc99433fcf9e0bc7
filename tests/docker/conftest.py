import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parent))

from images import base_image, build_image, run
from stack import Stack


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    """The project with its image built, and nothing running."""
    base = base_image()
    project = Stack(tmp_path_factory.mktemp("compose"), BASE_IMAGE=base, BUILD_IMAGE=build_image(base))
    try:
        project.compose("build", "--force-rm")
        # A second name keeps the layers for the next run.
        built = run("docker", "images", "-q", f"{project.name}?worker")
        run("docker", "tag", built, "codedtrack-test-cache")
        yield project
    finally:
        project.close()
    label = f"--filter=label=com.docker.compose.project={project.name}"
    assert not any(
        run("docker", *what, "-q", label) for what in (["ps", "-a"], ["network", "ls"], ["volume", "ls"])
    )
