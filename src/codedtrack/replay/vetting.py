"""What a log that has been read says against tracking it, or against the result."""

from collections.abc import Iterator

from codedtrack.common.catalogue import traits
from codedtrack.common.errors import InputError
from codedtrack.common.io.readers import Recording, survey
from codedtrack.common.limits import MAX_JOINT_VEHICLES
from codedtrack.common.options import default_forget
from codedtrack.common.run import Run


def refuse_too_many_linked(run: Run, recording: Recording, forget: float | None) -> None:
    """Without shards, the filter would find this out only at the step that links them."""
    has_shards = run.shard_size and traits(run.scheme).needs_workers
    if has_shards or run.feed.vehicles <= MAX_JOINT_VEHICLES:
        return
    linked = survey.linked_at_once(recording.table, len(recording.names), forget or default_forget(run.dt))
    if linked > MAX_JOINT_VEHICLES:
        raise InputError(
            f"{linked:,} vehicles are linked, and without shards the limit is {MAX_JOINT_VEHICLES:,}. "
            "Use --scheme replication, with sharding on."
        )


def doubts(recording: Recording) -> list[str]:
    """The likely misreadings that the readers found."""
    sources = recording.understood.items()
    return [f"{name}: {doubt}" for name, source in sources for doubt in source.get("doubts", ())]


def suspects(recording: Recording) -> str:
    """What could have been misread in these logs, each with its flag."""
    if found := doubts(recording):
        return found[0].removesuffix(".")
    return f"check {'; '.join(dict.fromkeys(_suspects(recording)))}"


def _suspects(recording: Recording) -> Iterator[str]:
    for source in recording.understood.values():
        roles = source.get("columns", {})
        yield "that each vehicle has an id of its own (--columns id=NAME)"
        yield "the times (--columns time=NAME, --time-unit, --time-zone)"
        if "x" in roles:
            yield "the unit of lengths (--length-unit)"
        if "speed" in roles:
            yield "speed and course (--speed-unit, --course-unit, or --columns speed= to leave them out)"
        if "vx" in roles:
            yield "the velocity (--columns vx=,vy= leaves it out)"
        if source.get("ignored"):
            yield "whether a column marks void fixes (--columns fix=NAME)"
