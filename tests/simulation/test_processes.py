"""Real processes: killed, interrupted, on several devices, and joined with jax.distributed."""

import os
import shutil
import signal
import time

import numpy as np
import pytest
from processes import finish, launcher, output, pair
from small_links import DETECTOR, FLAGS, LINK, RECEIVERS

import mpmht_jax as mj

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

BLER = ["bler", *FLAGS, "--scaling=none,linear:1", "--snr=3,5", "--min-errors=2000", "--quiet"]
TRAIN = ["train", *FLAGS, "--snr=2:4", "--steps=4", "--batch=10", "--loss=cross-entropy"]
TRAIN += ["--validation-frames=0", "--quiet"]
# Saves after every batch, so that a kill is likely to fall inside a write.
COMMAND = """
import mpmht_jax.simulation.counting as counting
counting.SAVE_SECONDS = 0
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_two_processes_train_as_one_does(launch, mpmht, tmp_path):
    together(launch, *TRAIN, "--out", tmp_path / "two.json")
    mpmht(*TRAIN, "--out", "one.json")
    one, two = mj.load_scaling("one.json"), mj.load_scaling("two.json")
    assert one.values["gamma"] != pytest.approx(0.5, abs=0.01)
    assert two.values == pytest.approx(one.values, rel=1e-4)
    assert two.history["loss"] == pytest.approx(one.history["loss"], rel=1e-4)


@pytest.fixture
def hosts(tmp_path):
    """The working folders of two hosts that share no disk."""
    for name in "ab":
        (tmp_path / name).mkdir()
    return tmp_path / "a", tmp_path / "b"


STUDY = """
streams = 2
modulation = "qpsk"
code = "nr:64:128"
snr = 3
quiet = true
[[run]]
name = "gamma"
command = "train"
steps = 1
loss = "cross-entropy"
validation-frames = 0
[[run]]
name = "curves"
max-frames = 64
scaling = "{out}/gamma.json"
[[run]]
name = "sum"
command = "merge"
runs = ["{out}/curves"]
[[run]]
name = "figure"
command = "plot"
runs = ["{out}/sum"]
"""


@pytest.mark.slow
def test_a_study_needs_no_shared_disk_and_can_be_repeated(launch, hosts):
    for host in hosts:
        (host / "study.toml").write_text(STUDY)
    for _ in range(2):
        both = pair(launch, ["run", "study.toml"], ["run", "study.toml"], folders=hosts)
        for process in both:
            finish(process)
    trained = mj.load_scaling(hosts[0] / "results" / "gamma.json")
    alone = mj.simulate(LINK, mj.Receiver(DETECTOR, trained), 3, max_frames=64)
    assert mj.load_run(hosts[0] / "results" / "sum").rows == alone.rows
    assert [path.name for path in hosts[1].iterdir()] == ["study.toml"]


UNCODED = ["bler", "--streams=1", "--modulation=qpsk", "--code=uncoded:16", "--detector=zf"]
UNCODED += ["--snr=5", "--quiet", "--out=run"]


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("h.npy", "differs from process 0 (there): link.channel"),
        ("only-here.npy", "only-here.npy"),
    ],
)
@pytest.mark.slow
def test_hosts_with_different_inputs_are_refused(launch, hosts, file, message):
    command = [*UNCODED, f"--channel=recorded:{file}:axes=nrt:normalize=mean"]
    for host, gain in zip(hosts, (1, 0.01), strict=True):
        np.save(host / "h.npy", np.reshape([1.0, gain], (2, 1, 1)))
    shutil.copy(hosts[0] / "h.npy", hosts[0] / "only-here.npy")
    for process in pair(launch, command, command, folders=hosts):
        printed = finish(process, 1)
        assert message in printed
        assert "Traceback" not in printed
    assert not list(hosts[0].rglob("run.json"))


DISAGREEING = """
import sys, jax, ldpc, optax, pytest, mpmht_jax as mj
from mpmht_jax.core import description
address, me = sys.argv[2], int(sys.argv[6])
jax.distributed.initialize(address, 2, me, coordinator_bind_address=address)

def gain():  # no description sees into it
    return 1.0 + me * different
def channel(key, shape):
    return mj.Rayleigh()(key, shape) * gain()
def refused(message):
    return pytest.raises(ValueError, match=f"process 1 .* differs .*{message}")

link, detector, different = mj.Link(mj.Uncoded(16), 2, channel=channel), mj.ZF(2), False
assert mj.simulate(link, detector, 5, max_frames=64).rows[0].frames == 64
with refused("min_errors is 100 there and 101 here"):
    mj.simulate(link, detector, 5, min_errors=100 + me)
with refused("seed is 0 there and 1 here"):
    mj.map_frames(link, detector, 5, 64, seed=me)
with refused("batch"):
    mj.map_frames(link, detector, 5, 64, batch=512 * 4**me)
with refused("steps is 1 there and 2 here"):
    coded = mj.Link(ldpc.nr_code(64, 128), 2, streams=2)
    mj.train(coded, mj.Receiver(mj.MPMHT(2), mj.LinearScaling()), 3, steps=1 + me)
start = mj.Receiver(mj.ZF(2), mj.ConstantScaling())  # other programs that do the same may go on
mj.train(coded, start, 3, steps=1, validation_frames=0, backend=["auto", "jax"][me])
different = True
with refused("your own code computes something else"):
    mj.simulate(link, detector, 5)
description._version = lambda package: f"0.{me}"
with refused("mpmht-jax is 0.0 there and 0.1 here"):
    mj.simulate(link, detector, 5)
"""


@pytest.mark.newest
@pytest.mark.slow
def test_calls_that_differ_between_processes_are_refused_in_all():
    with launcher(DISAGREEING) as start:
        for process in pair(start, [], [], devices=2):
            finish(process)
