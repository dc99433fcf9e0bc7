"""Times scaling and killing. Not a test: docs/benchmarks.md gives the command and the results."""

import io
import statistics
import tempfile
import time
from collections import defaultdict
from contextlib import redirect_stdout
from datetime import datetime
from pathlib import Path

from images import run
from stack import built, inspect, live

ROUNDS = 5


def unix(stamp):
    return datetime.fromisoformat(stamp).timestamp()


def first(audience, since, wanted):
    """When the monitor first reported this."""
    arrivals = audience.arrivals
    return next(arrivals[id(h)] for h in audience.healths if arrivals[id(h)] > since and wanted(h))


def has_task(container):
    return lambda now: any(w.name.startswith(container) and set(w.answers) & set("alm") for w in now.workers)


def settle(stack, audience):
    audience.sees(stack.containers("worker"))
    step = audience.estimate().step
    audience.estimate(lambda each: each.step > step + 10 and each.status == "complete")


def measure(stack, audience, found):
    def do(name, action):
        start, seen = time.time(), len(audience.estimates)
        action()
        settle(stack, audience)
        found[f"{name}: steps not complete"].append(
            sum(e.status != "complete" for e in audience.estimates[seen:])
        )
        return start

    before = set(stack.containers("worker"))
    start = do("4 to 8", lambda: stack.scale(8))
    tasked = {new: first(audience, start, has_task(new)) for new in set(stack.containers("worker")) - before}
    found["4 to 8: command to all having tasks, s"].append(max(tasked.values()) - start)
    for new, at in tasked.items():
        first_line = run("sh", "-c", f"docker logs --timestamps {new} 2>&1")
        found["4 to 8: a worker's first log line to its first task, s"].append(
            at - unix(first_line.split()[0])
        )

    start = do("8 to 2", lambda: stack.scale(2))
    found["8 to 2: command to 2 live, s"].append(first(audience, start, lambda h: len(live(h)) == 2) - start)

    stack.scale(4)
    settle(stack, audience)
    kept, *killed = stack.containers("worker")
    start = do("kill 3 of 4", lambda: run("docker", "kill", *killed))
    died = max(unix(each["State"]["FinishedAt"]) for each in inspect(*killed))
    found["kill 3 of 4: exit to 1 live, s"].append(first(audience, start, lambda h: live(h) == {kept}) - died)
    stack.scale(4)
    settle(stack, audience)


def main():
    found = defaultdict(list)
    with (
        tempfile.TemporaryDirectory() as folder,
        built(Path(folder)) as stack,
        redirect_stdout(io.StringIO()),
        stack.up("--scale=worker=4", CODEDTRACK_STRAGGLERS=0) as audience,
    ):
        settle(stack, audience)
        for _ in range(ROUNDS):
            measure(stack, audience, found)
    for name, values in found.items():
        print(f"{name}: median {statistics.median(values):.2g}, most {max(values):.2g}")


if __name__ == "__main__":
    main()
