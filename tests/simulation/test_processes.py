"""Real processes: killed, interrupted, on several devices, and joined with jax.distributed."""

import os
import signal
import time

import pytest
from processes import finish, launcher, output, pair
from small_links import FLAGS, LINK, RECEIVERS

import mpmht_jax as mj

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

BLER = ["bler", *FLAGS, "--scaling=none,linear:1", "--snr=3,5", "--min-errors=2000", "--quiet"]
TRAIN = ["train", *FLAGS, "--snr=2:4", "--steps=4", "--batch=10", "--loss=cross-entropy"]
TRAIN += ["--validation-frames=0", "--quiet"]
# Saves after every batch, so that a kill is likely to fall inside a write.
COMMAND = """
import mpmht_jax.simulation.sweep as sweep
sweep.SAVE_SECONDS = 0
from mpmht_jax.cli import main
main()
"""


@pytest.fixture
def launch():
    with launcher(COMMAND) as start:
        yield start


def frames_saved(folder):
    return (
        sum(row.frames for row in mj.load_run(folder).rows) if (folder / "run.json").exists() else 0
    )


def wait_for_more(process, folder, frames):
    deadline = time.monotonic() + 300
    while frames_saved(folder) <= frames:
        assert process.poll() is None, output(process)
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def reference():
    return mj.simulate(LINK, RECEIVERS, [3, 5], min_errors=2000).rows


def test_killed_and_interrupted_runs_end_with_the_same_counts(launch, tmp_path, reference):
    total = sum(row.frames for row in reference)
    for share, sent in [(0, signal.SIGKILL), (0.2, signal.SIGINT), (0.45, signal.SIGKILL)]:
        process = launch(*BLER, "--batch=256", "--out", tmp_path)  # slow enough to be caught
        wait_for_more(process, tmp_path, max(share * total, frames_saved(tmp_path)))
        process.send_signal(sent)
        printed = finish(process, 130 if sent == signal.SIGINT else -sent)
        assert ("Interrupted" in printed) == (sent == signal.SIGINT)
        assert "Traceback" not in printed
        assert frames_saved(tmp_path) < total
    assert "4 x cpu" in finish(launch(*BLER, "--out", tmp_path, devices=4))
    assert mj.load_run(tmp_path).rows == reference


def together(launch, *arguments):
    return [finish(process) for process in pair(launch, arguments, arguments, devices=2)]


def test_two_processes_count_as_one_does(launch, tmp_path, reference):
    mj.simulate(LINK, RECEIVERS, 3, max_frames=100, out=tmp_path)  # the second learns of this too
    leader, follower = together(launch, *BLER, "--max-seconds=1000", "--out", tmp_path)
    assert "4 x cpu" in leader
    assert "BLER" not in follower
    assert mj.load_run(tmp_path).rows == reference


def test_two_processes_train_as_one_does(launch, mpmht, tmp_path):
    together(launch, *TRAIN, "--out", tmp_path / "two.json")
    mpmht(*TRAIN, "--out", "one.json")
    one, two = mj.load_scaling("one.json"), mj.load_scaling("two.json")
    assert one.values["gamma"] != pytest.approx(0.5, abs=0.01)
    assert two.values == pytest.approx(one.values, rel=1e-4)
    assert two.history["loss"] == pytest.approx(one.history["loss"], rel=1e-4)
