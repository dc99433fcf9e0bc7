"""Errors that reach users as one message and an exit code, never as a traceback."""


class CodedTrackError(Exception):
    """The run failed."""

    exit_code = 1


class InputError(CodedTrackError, ValueError):
    """Bad usage or input. The message names the file, line or field, and the cause."""

    exit_code = 2


def printable(text: str) -> str:
    """Escape control characters, so that users' text cannot forge log lines or steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def cause_of(error: Exception) -> str:
    """Our own errors speak for themselves; others need their kind."""
    return str(error) if isinstance(error, CodedTrackError) else f"{type(error).__name__}: {error}"
