"""Wrong clocks and a restarted encoder, on real processes. tests/system/test_clocks.py has the many cases."""

import json
import subprocess
import time

from support import cli, hear, wait_for

from codedtrack.common.estimate import Estimate, Health
from codedtrack.common.net.subscriber import Subscriber


def test_phones_in_a_pipe_keep_their_run_and_the_wrong_ones_are_named(roles):
    roles.start("monitor")
    roles.start("worker")
    encoder = roles.start("encoder", "--lag=60", "--forget=600")
    pipe = roles.start("observer", "-", stdin=subprocess.PIPE, text=True)

    def report(name, stamp):
        print(json.dumps({"id": name, "time": stamp, "lat": 50.8, "lon": -1.1}), file=pipe.stdin, flush=True)

    def tracked(name):
        return hear(subscriber, lambda message: isinstance(message, Estimate) and name in message.names)

    with Subscriber(roles.network, Estimate, Health) as subscriber:
        report("1980", 315_964_800)
        tracked("1980")
        report("fast", time.time() + 600)
        report("slow", time.time() - 900)
        report("good", time.time())
        before = tracked("good")
        assert abs(before.time - time.time()) < 60
        hear(subscriber, lambda message: isinstance(message, Health) and len(message.sources) == 3)

        encoder.kill()
        encoder.wait()
        report("meanwhile", time.time())
        roles.start("encoder", "--lag=60", "--forget=600")
        after = tracked("meanwhile")
        assert (after.run, after.names.tolist()) == (before.run, ["fast", "good", "meanwhile", "slow"])
        hear(subscriber, lambda m: isinstance(m, Health) and m.observations == {"read": 5, "used": 5})
    sources = json.loads(cli("status", f"--monitor={roles.network.monitor}", "--json").stdout)["sources"]
    assert {name: source["clock"] for name, source in sources.items()} == {
        "1980": "behind",
        "fast": "ahead",
        "slow": "behind",
    }
    assert 540 < sources["fast"]["offset"] <= 600
    wait_for(lambda: "device fast: its clock is" in roles.processes[-1].log.read_text())
