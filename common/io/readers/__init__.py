"""Users' logs, as they are really saved, turned into time-ordered Rows. See docs/reference/input.md.

A format gives RawRows of cells (`formats/`), a converter makes Rows of them (`fleet`, `general`),
and `spool` sorts those on disk. PyArrow loads only when a log is read: replaying needs only NumPy.
"""

from codedtrack.common.io.readers.live import LiveLog, stream
from codedtrack.common.io.readers.preparing import prepare
from codedtrack.common.io.readers.recording import Recording
from codedtrack.common.io.readers.settings import InputSettings

__all__ = ["InputSettings", "LiveLog", "Recording", "prepare", "stream"]
