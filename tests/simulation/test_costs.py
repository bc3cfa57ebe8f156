"""Runs keep the work of their detectors and decoders, and plots stand on it."""

import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from small_links import DETECTOR, LINK, RECEIVERS

import ldpc
import mpmht_jax as mj
from mpmht_jax.simulation.results.costs import COUNTS, Count

CODE = LINK.users[0].code
ALL = {"min_errors": 0, "max_frames": 300}


def test_percentiles_add_and_are_at_most_a_tenth_high():
    values = np.ceil(np.random.default_rng(0).lognormal(8, 2, 5000))
    whole = sum((Count.of(x, x, 1) for x in np.split(values, 5)), Count())
    assert whole == Count.of(values, values, 1) == Count.from_json(whole.to_json())
    assert whole.mean == values.mean()
    assert 1 <= whole.p99 / np.percentile(values, 99, method="inverted_cdf") <= 1.1


@pytest.mark.slow
def test_each_receiver_keeps_what_it_reports():
    """Two users, and channels that hold for 24, 24 and 16 vectors."""

    def own(y, h, noise):
        nodes = 1 + 9 * (y[..., 0].real > 0)
        return mj.Detection(DETECTOR(y, h, noise).llr, nodes=nodes, operations=7)

    def silent(code, llr):
        return llr[..., : code.k]

    link = mj.Link(users=[mj.User(CODE, 2)] * 2, coherence=24)
    mute = mj.Receiver(lambda *view: DETECTOR(*view).llr, decoder=silent)
    ours, theirs, unknown = mj.simulate(link, [DETECTOR, own, mute], 5, **ALL).rows

    cost, frame = DETECTOR.cost(2, 2, False), mj.transmit(mj.frame_keys(0, 300), link, 5)
    assert (ours.nodes, ours.nodes_p99) == (32, 32)
    assert ours.operations == cost.vector + 3 * cost.channel / 64
    assert ours.operations_p99 == np.ceil(cost.vector + cost.channel / 16)
    positive = np.asarray(frame.y)[..., 0].reshape(300, -1)[:, :64].real > 0
    assert theirs.nodes == pytest.approx(1 + 9 * positive.mean(), abs=1e-9)
    assert (theirs.nodes_p99, theirs.operations) == (10, 7)
    iterations = ldpc.decode(CODE, np.stack(mj.receive(frame, link, DETECTOR).llr)).iterations
    assert ours.iterations == theirs.iterations == np.mean(np.asarray(iterations)) < 12
    assert [getattr(unknown, name) for name in COUNTS] == [None] * 3


@pytest.mark.slow
def test_passes_add_up_until_a_frame_is_finished():
    def deaf(y, h, noise, prior=None):
        return DETECTOR(y, h, noise)

    kept = mj.Receiver(deaf, passes=3, decoder=mj.Decoder(2), keep_messages=True)
    (row,) = mj.simulate(LINK, kept, 6, **ALL).rows
    llr = mj.receive(mj.transmit(mj.frame_keys(0, 300), LINK, 6), LINK, DETECTOR).llr[0]
    iterations = np.asarray(ldpc.decode(CODE, llr, 6).iterations)
    assert row.iterations == pytest.approx(iterations.mean(), abs=0.01)
    assert row.nodes / 32 == pytest.approx(np.ceil(iterations / 2).mean(), abs=0.01)
    assert row.nodes < row.nodes_p99 == 96


def test_a_count_of_the_wrong_shape_is_refused():
    def own(y, h, noise):
        return mj.Detection(llr := DETECTOR(y, h, noise).llr, operations=llr)

    with pytest.raises(ValueError, match=r"operations of shape .* one number"):
        mj.simulate(LINK, own, 5)


def test_counts_add_and_frames_without_any_bring_none(tmp_path):
    whole = mj.simulate(LINK, RECEIVERS, 5, **ALL)
    first = mj.simulate(LINK, RECEIVERS, 5, min_errors=0, max_frames=100, out=tmp_path)
    rest = mj.simulate(LINK, RECEIVERS, 5, min_errors=0, max_frames=200, first_frame=100)
    assert mj.merge_runs([first, rest, tmp_path]).rows == whole.rows

    record = tmp_path / "run.json"
    old = json.loads(record.read_text("utf-8"))
    assert mj.simulate(LINK, RECEIVERS, 5, **ALL, out=tmp_path).rows == whole.rows
    line = next(csv.DictReader((tmp_path / "results.csv").read_text("utf-8").splitlines()))
    assert [float(line[x]) for x in COUNTS] == pytest.approx([32, 355, whole.rows[0].iterations])

    old["segments"] = [{k: x for k, x in old["segments"][0].items() if k not in COUNTS}]
    record.write_text(json.dumps(old), "utf-8")
    assert mj.load_run(tmp_path).rows[0].operations is None
    row = mj.simulate(LINK, RECEIVERS, 5, **ALL, out=tmp_path).rows[0]
    assert (row.frames, row.nodes, row.iterations) == (300, 32, rest.rows[0].iterations)


def sized(run, k):
    """`run`, as if its first receiver were K-best with `k` times its work."""
    costs = [s.tally.costs.copy() for s in run.segments]
    for own in costs:
        own[0] = [dataclasses.replace(x, total=k * x.total) for x in own[0]]
    segments = [
        dataclasses.replace(s, active=(0,), tally=dataclasses.replace(s.tally, costs=own))
        for s, own in zip(run.segments, costs, strict=True)
    ]
    label = run.labels["receivers"][0] | dict.fromkeys(("receiver", "detector"), f"kbest:k={k}")
    config = {**run.config, "receivers": [{"detector": {"k": k}}]}
    return mj.Results(config, run.labels | {"receivers": [label]}, tuple(segments))


def test_plots_and_tables_set_rates_against_work(mpmht):
    run = mj.simulate(LINK, RECEIVERS, [3, 5], **ALL, out="run")
    axes = mj.plot([sized(run, 16), sized(run, 1)], axis="nodes", target=0.2).axes[0]
    (line,), names = axes.get_legend_handles_labels()
    assert names == ["K-best, K = 1, 16"]
    assert line.get_xydata().tolist() == [[x, run.snr_at(0.2).value] for x in (32, 512)]

    mpmht("plot", "run", "--axis=iterations", "--out=a.dat")
    data = np.genfromtxt(Path("a.dat").read_text("utf-8").splitlines()[6:], names=True)
    row = run.rows[0]
    assert data[["x", "y1"]][~np.isnan(data["y1"])].tolist() == [
        pytest.approx((row.iterations, row.bler))
    ]
    old = Path(__file__).parents[1] / "stored/v1/run"
    assert "not counted" in mpmht("plot", old, "--axis=operations", fails=True)
    assert "add higher" in mpmht("plot", "run", "--axis=nodes", "--target=0.001", fails=True)
    assert "no effect" in mpmht("plot", "run", "--target=0.1", fails=True)
