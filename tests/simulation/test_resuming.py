"""A folder knows its own frames again, through the whole chain."""

import dataclasses
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.simulation import counting
from mpmht_jax.simulation.results import folder
from mpmht_jax.simulation.results.fingerprint import mismatches

LINK, ZF = mj.Link(ldpc.nr_code(32, 64), 2, streams=1, rx=4), mj.ZF(2)


def run(link, receiver, snr_db, out, frames=256, **options):
    return mj.simulate(link, receiver, snr_db, min_errors=0, max_frames=frames, out=out, **options)


def iterating(count):
    return mj.Receiver(ZF, decoder=lambda code, llr: ldpc.decode(code, llr, count))


def test_a_point_keeps_its_first_frames_and_its_first_failures_however_it_is_cut(tmp_path):
    (whole,) = run(LINK, ZF, -2, None, 2048).segments
    failed = np.flatnonzero(mj.map_frames(LINK, ZF, -2, 2048).block_errors)
    assert len(failed) > 16
    assert whole.fingerprint.frames == tuple(sorted({*range(8), *failed[:16]}))
    for frames in (3, 300, 2048):
        (cut,) = run(LINK, ZF, -2, tmp_path, frames).segments
    assert cut.fingerprint == whole.fingerprint == mj.load_run(tmp_path).segments[0].fingerprint


def test_more_iterations_are_seen_in_the_few_frames_that_failed(tmp_path):
    assert run(LINK, iterating(4), 0, tmp_path, 2048).rows[0].bler < 0.05
    with pytest.raises(ValueError, match="at 0 dB the LLRs of receiver 0 differ"):
        run(LINK, iterating(30), 0, tmp_path)


@pytest.mark.slow
def test_a_chaotic_decoder_resumes_on_another_back_end(tmp_path):
    run(LINK, iterating(200), -4, tmp_path)
    assert run(LINK, iterating(200), -4, tmp_path, 300, backend="jax").rows[0].frames == 300


@pytest.mark.slow
def test_a_change_in_retransmissions_alone_is_seen(tmp_path):
    def link(faded):
        def response(key, grid):
            h = mj.Rayleigh()(key, (1, 1, 1)) * faded(
                jnp.asarray(grid.symbols)[:, None, None, None]
            )
            return jnp.broadcast_to(h, (len(grid.symbols), grid.subcarriers, 1, 1))

        channel = type("Mine", (), {"response": staticmethod(response)})()
        slot = mj.Slot(prbs=1)
        return mj.SlotLink(slot, ldpc.mcs(1, 5), 1, channel=channel, estimator=None, harq=2)

    run(link(lambda symbols: 1), ZF, 0, tmp_path)
    with pytest.raises(ValueError, match="your own code computes"):
        run(link(lambda symbols: jnp.where(symbols < 14, 1, 0.99)), ZF, 0, tmp_path)


@pytest.mark.slow
def test_a_change_behind_a_path_loss_is_seen_on_resuming_and_merging(tmp_path):
    def link(shape_of):
        return dataclasses.replace(LINK, channel=lambda *x: 1e-5 * shape_of(mj.Rayleigh()(*x)))

    first = run(link(lambda h: h), ZF, 99, tmp_path)
    other = link(lambda h: h / abs(h))
    with pytest.raises(ValueError, match="your own code computes"):
        run(other, ZF, 99, tmp_path)
    with pytest.raises(ValueError, match="your own code computes"):
        mj.merge_runs([first, run(other, ZF, 98, None, seed=1)])


def test_caches_and_counters_are_no_settings(tmp_path):
    class Scaled:
        def __init__(self, gain):
            self.gain, self.calls, self.table = gain, 0, None

        @functools.cached_property
        def root(self):
            return np.sqrt(np.float32(self.gain))

        def __call__(self, key, shape):
            self.calls, self.table = self.calls + 1, {shape: self.root}
            return self.root * mj.Rayleigh()(key, shape)

    link = dataclasses.replace(LINK, channel=Scaled(0.5))
    assert [run(link, ZF, 3, tmp_path, n).rows[0].frames for n in (32, 64)] == [32, 64]
    with pytest.raises(ValueError, match=r"channel.gain is 0.5 there and 0.6 here"):
        run(dataclasses.replace(LINK, channel=Scaled(0.6)), ZF, 3, tmp_path)


def test_only_what_a_nudge_does_not_explain_is_a_mismatch():
    then, now = {"x": [0.0] * 24}, {"x": [1.0] * 12 + [0.0] * 12}
    assert mismatches(then, now, now) == ["the x differ in 12 of 24 frames"]
    assert not mismatches(then, now, {"x": [0.5] * 12 + [0.0] * 12})
    assert not mismatches(then, {"x": [1.0] + [1e-4] * 23})


def test_a_slot_records_the_uplink_that_it_ran(tmp_path):
    link = mj.SlotLink(mj.Slot(1, symbols=4), ldpc.mcs(1, 2), estimator=None)
    assert run(link, ZF, 3, tmp_path, 8).config["link"]["channel"]["direction"] == "uplink"
    with pytest.raises(ValueError, match="direction='downlink', but the slot has"):
        dataclasses.replace(link, channel=mj.TDL(direction="downlink"))
    assert jax.tree.structure(mj.TDL(direction="downlink")) == jax.tree.structure(mj.TDL())


def test_another_processors_rounding_of_the_wiener_filter_passes_only_at_high_snr(tmp_path):
    link = mj.SlotLink(mj.Slot(prbs=4), ldpc.mcs(1, 4), rx=1)

    def resume_with_moved_samples(snr_db):
        record = tmp_path / str(snr_db) / "run.json"
        mj.simulate(link, mj.ZF(2), snr_db, max_frames=8, out=record.parent)
        stored = json.loads(record.read_text())
        values = stored["segments"][0]["fingerprint"]["values"]
        values["samples"] = [x + 0.002 for x in values["samples"]]
        record.write_text(json.dumps(stored))
        return mj.simulate(link, mj.ZF(2), snr_db, max_frames=16, out=record.parent)

    assert resume_with_moved_samples(38).rows[0].frames == 16
    with pytest.raises(ValueError, match="samples differ"):
        resume_with_moved_samples(10)


@pytest.mark.parametrize(("share", "steps"), [(1e-9, 1), (0.0, 2)])
def test_a_change_that_no_frame_shows_is_refused(tmp_path, share, steps):
    def link(share, steps):
        def channel(key, shape):
            blocked = jax.lax.fori_loop(0, steps, lambda _, x: x, jax.random.uniform(key) < share)
            return mj.Rayleigh()(key, shape) * ~blocked

        return dataclasses.replace(LINK, channel=channel)

    run(link(0.0, 1), ZF, 3, tmp_path, 8)
    assert run(link(0.0, 1), ZF, 3, tmp_path, 16).rows[0].frames == 16
    with pytest.raises(ValueError, match="your own code computes something else"):
        run(link(share, steps), ZF, 3, tmp_path, 32)


def test_runs_of_two_releases_merge_only_once_the_older_has_been_extended(tmp_path):
    run(LINK, ZF, 3, tmp_path, 8)
    record = json.loads((tmp_path / "run.json").read_text())
    record["history"][0]["mpmht-jax"] = "0.3.0"
    (tmp_path / "run.json").write_text(json.dumps(record))
    other = run(LINK, ZF, 3, None, 8, seed=1)
    with pytest.raises(ValueError, match="first extend the older one"):
        mj.merge_runs([tmp_path, other])
    run(LINK, ZF, 3, tmp_path, 16)
    assert mj.merge_runs([tmp_path, other]).rows[0].frames == 24


def test_many_short_points_are_saved_a_few_times(tmp_path, monkeypatch):
    saves, save = [], folder.save_run
    monkeypatch.setattr(folder, "save_run", lambda *x: saves.append(save(*x)))
    monkeypatch.setattr(counting, "SAVE_SECONDS", 1e6)
    run(LINK, ZF, np.arange(30), tmp_path, 4)
    assert len(saves) == 2
    assert len(mj.load_run(tmp_path).rows) == 30
