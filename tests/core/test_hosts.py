"""Two processes on the loopback address, with jobs that are too small to take long."""

import os

import pytest
from processes import finish, launcher, pair

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

JOIN = """
import os, signal, sys, time, jax, numpy as np
address, me = sys.argv[2], int(sys.argv[6])
jax.distributed.initialize(address, 2, me, coordinator_bind_address=address)
from mpmht_jax.core.devices import gather, on_every_device, scatter
from mpmht_jax.core.hosts import from_all, from_leader, together

add = jax.jit(on_every_device(lambda x: x.sum(keepdims=True)))
def collective():
    return int(gather(add(scatter(np.ones(jax.device_count(), np.int32)))).sum())
"""
SOON = 80  # seconds, with room for a loaded machine; JAX alone takes 100 or more

STAYING_IN_STEP = """
def refusal(job):
    try:
        with together():
            job()
    except (ValueError, OSError) as error:
        return str(error)

def refuse():
    raise ValueError("not this one")

assert from_leader(lambda: "x" * 2**23 + str(me))[-2:] == "x0"
assert "not this one" in refusal(lambda: (time.sleep(4 * me), from_leader(refuse)))
assert "missing.json" in refusal(lambda: me and open("missing.json"))
assert "process 1 is at training and" in refusal(lambda: from_all(["counting", "training"][me]))
assert refusal(collective) is None
assert from_all("numbers", lambda: me) == [0, 1]
if me == 0:
    assert "process 1: its program has ended" in refusal(collective)
"""


@pytest.mark.slow
def test_errors_reach_all_processes_which_can_then_go_on():
    with launcher(JOIN + STAYING_IN_STEP) as start:
        for process in pair(start, [], []):
            finish(process, seconds=SOON)


FAILING = """
with together():
    collective()
    if me == {culprit}:
        {act}
    collective()
"""


@pytest.mark.parametrize(
    ("culprit", "act", "statuses", "message"),
    [
        (0, "raise OSError('disk full')", (1, 1), "Error: process 0: disk full"),
        (1, "1 / 0", (1, 1), "Error: process 1: ZeroDivisionError"),
        (1, "raise KeyboardInterrupt", (130, 130), "Interrupted"),
        (1, "os.kill(os.getpid(), signal.SIGKILL)", (1, -9), "process 1 has stopped answering"),
    ],
)
@pytest.mark.slow
def test_one_that_waits_on_the_devices_ends_when_the_other_fails(culprit, act, statuses, message):
    with launcher(JOIN + FAILING.format(culprit=culprit, act=act)) as start:
        both = pair(start, [], [])
        printed = [finish(p, status, SOON) for p, status in zip(both, statuses, strict=True)]
    assert message in printed[1 - culprit]


@pytest.mark.slow
def test_programs_that_the_leader_has_cached_are_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    with launcher(JOIN + "with together(): assert collective() == 4") as start:
        for process in pair(start, [], [], devices=2):
            finish(process, seconds=SOON)
    assert not list(tmp_path.glob("jit_*"))
