import tempfile

import pytest

from codedtrack.common.errors import CodedTrackError
from codedtrack.common.spill import Spill


def test_a_full_disk_is_named_with_its_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir: open("/dev/full", "r+b"))  # noqa: SIM115
    with pytest.raises(CodedTrackError, match=r"No space left.*TMPDIR"), Spill(tmp_path) as shelf:
        shelf.append("piece")
