"""The downlink: its codebook, its precoders, its bundles and its presets."""

import dataclasses
import itertools
import re

import jax
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.channels.grid import Grid
from mpmht_jax.jobs.plots.titles import link_title
from mpmht_jax.link.slot.precoding import codebook, compatible, draw_precoders

MCS, KEYS = ldpc.mcs(1, 5), mj.frame_keys(5, 256)


def down(prbs=4, **options):
    return mj.Slot(prbs, direction="downlink", **options)


def test_two_ports_have_the_standards_table():
    one = np.array([[1, 1], [1, 1j], [1, -1], [1, -1j]])[..., None]
    two = np.array([[[1, 1], [1, -1]], [[1, 1], [1j, -1j]]])
    np.testing.assert_allclose(codebook(2, 1), one / 2**0.5)
    np.testing.assert_allclose(codebook(2, 2), two / 2**0.5)


@pytest.mark.parametrize(("layers", "entries"), [(1, 32), (2, 32), (3, 16), (4, 16)])
def test_four_ports_have_distinct_unitary_entries_that_favour_no_direction(layers, entries):
    book = codebook(4, layers)
    assert len(np.unique(book.round(6) + 0, axis=0)) == len(book) == entries
    np.testing.assert_allclose(book.conj().mT @ book - np.eye(layers), 0, atol=1e-12)
    if layers != 3:
        np.testing.assert_allclose(
            (book @ book.conj().mT).mean(0), np.eye(4) * layers / 4, atol=1e-12
        )


def test_an_entry_of_four_layers_as_the_standard_writes_it():
    v = np.exp(2j * np.pi * 3 / 8)  # i₁₁ = 3, i₂ = 1
    rows = [[1, 1, 1, 1], [v, -v, v, -v], [1j, 1j, -1j, -1j], [1j * v, -1j * v, -1j * v, 1j * v]]
    np.testing.assert_allclose(codebook(4, 4)[7], np.array(rows) / 2, atol=1e-12)


@pytest.mark.parametrize("layers", [(1, 1, 1, 1), (2, 1, 1), (2, 2), (3, 1)])
def test_whatever_was_drawn_an_orthogonal_entry_is_left(layers):
    books, taken = [codebook(4, x) for x in layers], [()]
    for user, book in enumerate(books):
        tables = [compatible(other, book, "orthogonal") for other in books[:user]]
        every = np.ones(len(book), bool)
        free = [np.all([every, *(t[i] for t, i in zip(tables, x, strict=True))], 0) for x in taken]
        assert np.any(free, 1).all()
        taken = [(*x, i) for x, own in zip(taken, free, strict=True) for i in np.flatnonzero(own)]


def precoders(slot, ports, layers):
    return np.asarray(jax.jit(jax.vmap(lambda key: draw_precoders(key, slot, ports, layers)))(KEYS))


def test_orthogonal_users_are_orthogonal():
    w = precoders(down(precoding="orthogonal"), 4, (1, 3))
    np.testing.assert_allclose(w.conj().mT @ w - np.eye(4), 0, atol=1e-6)


def test_random_users_take_every_pair_of_different_entries_equally_often():
    w = precoders(down(48), 2, (1, 1))[:, ::24, 1].reshape(-1, 2)
    pairs, counts = np.unique(np.round(np.angle(w) / (np.pi / 2)) % 4, axis=0, return_counts=True)
    assert set(map(tuple, pairs)) == set(itertools.permutations(range(4), 2))
    assert abs(counts - 512).max() < 4 * 512**0.5


@pytest.mark.parametrize(
    ("options", "edges"),
    [({}, [24, 48]), ({"bundle": 4, "first_prb": 3}, [12, 60]), ({"bundle": "wideband"}, [])],
)
def test_the_channel_steps_only_between_bundles_and_has_no_precoding_gain(options, edges):
    link = mj.SlotLink(down(6, symbols=3, **options), MCS, 2, tx=4, channel=mj.Rayleigh())
    h = np.asarray(mj.observe(KEYS, link, 0).genie.h)
    assert (np.flatnonzero(abs(np.diff(h, axis=2)).max((0, 1, 3, 4)) > 1e-5) + 1).tolist() == edges
    assert abs(np.mean(abs(h) ** 2) - 1) < 0.1


@pytest.mark.parametrize(
    "estimator",
    [mj.Wiener(), mj.LeastSquares(), pytest.param(mj.AdaptiveWiener(), marks=pytest.mark.slow)],
    ids=repr,
)
def test_estimators_do_not_filter_across_bundles(estimator):
    """One that did would be wrong by the whole channel at each edge."""
    slot, channel = down(9, symbols=4, first_prb=1, cdm_groups=1), mj.TDL("A30", doppler=10)
    link = mj.SlotLink(slot, MCS, 2, channel=channel, estimator=estimator)
    frame = mj.transmit(KEYS[:32], link, 25)
    true = mj.transmit(KEYS[:32], dataclasses.replace(link, estimator=None), 25)
    error = (abs(np.asarray(frame.h - true.h)) ** 2).sum(-1).mean((0, 2, 3))
    assert error.max() < 0.03
    assert 0.5 < error.mean() / np.mean(frame.noise - true.noise) < 2


def responses(channel, antennas, ports, direction):
    grid = Grid([0], 1, 1, 30e3, antennas, (ports,), direction)
    keys = mj.frame_keys(0, 2000)
    return np.asarray(jax.jit(jax.vmap(lambda key: channel.response(key, grid)))(keys))[:, 0, 0]


def test_a_tdl_takes_the_correlation_of_the_slots_direction():
    h = responses(mj.TDL("A30", correlation="medium-a"), 2, 2, "downlink")
    assert abs(np.mean(h[:, 0] * h[:, 1].conj()) - 0.3874) < 0.04  # the terminal
    assert abs(np.mean(h[..., 0] * h[..., 1].conj()) - 0.3) < 0.04


@pytest.mark.slow
def test_a_cdl_is_reciprocal_with_one_polarisation_first():
    up, back = responses(mj.CDL("C"), 4, 2, "uplink"), responses(mj.CDL("C"), 2, 4, "downlink")
    np.testing.assert_allclose(back, up[:, [0, 2, 1, 3]].mT, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "size", "bits", "tx", "rx"),
    [
        ("1.1", 3904, 13104, 2, 2),
        ("1.2", 480, 1584, 2, 2),
        ("2.1", 13064, 27456, 2, 2),
        ("2.2", 26120, 54912, 2, 2),
        ("2.3", 35856, 74880, 4, 4),
        ("2.4", 48168, 99840, 4, 4),
        ("3.1", 42016, 82368, 2, 2),
        ("4.1", 45096, 54912, 2, 2),
    ],
)
def test_presets_have_the_standards_sizes(name, size, bits, tx, rx):
    link = mj.Link.preset(f"R.PDSCH.1-{name}")
    assert (link.users[0].code.k, link.users[0].code.n, link.transmit_antennas, link.rx) == (
        size,
        bits,
        tx,
        rx,
    )


def test_the_narrow_preset_lies_in_the_middle_of_its_carrier():
    assert mj.Link.preset("R.PDSCH.1-1.2").slot.bundles.tolist() == [0, 1, 1, 2, 2, 3]


@pytest.mark.parametrize(
    ("slot", "mcs", "layers", "largest"),  # the sizes of TS 38.214 at rate 948/1024
    [
        (down(273), (2, 27), 4, 1_277_992),
        (down(273), (2, 19), 4, 1_277_992),
        (down(250), (1, 28), 3, 950_984),
        (down(106), (1, 28), 2, 184_424),
        (mj.Slot(4, lbrm_size=4000), (1, 28), 1, 4000),
        (down(24), (1, 28), 1, None),
        (mj.Slot(273), (2, 27), 4, None),
    ],
)
def test_the_buffer_is_that_of_the_largest_block(slot, mcs, layers, largest):
    code = mj.SlotLink(slot, ldpc.mcs(*mcs), layers, harq=2).users[0].code
    assert code.buffer == (largest and int(1.5 * largest / code.blocks))


def test_a_user_with_another_buffer_is_not_retransmitted():
    link = mj.SlotLink(mj.Slot(32), ldpc.mcs(2, 27), 4, harq=2)
    with pytest.raises(ValueError, match="another circular buffer"):
        dataclasses.replace(link, slot=down(32))


def test_a_limited_buffer_combines_what_one_transmission_cannot_carry():
    slot = down(1, symbols=4, lbrm_size=300)
    link = mj.SlotLink(slot, ldpc.mcs(1, 24), tx=1, channel=mj.AWGN(), estimator=None, harq=4)
    assert link.users[0].code.buffer == 450
    found = mj.run_frame(KEYS[:16], link, mj.ZF(6), 10)
    assert found.delivered.all()
    assert found.slots.min() > 1


def test_it_has_1024_qam_and_slots_of_three_symbols():
    link = mj.SlotLink(down(1, symbols=3), ldpc.mcs(4, 23))
    assert (link.bits_per_symbol, link.vectors) == (10, 24)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--slot direction=downlink:bundle=3", "bundle=3 .*5.1.2.3"),
        ("--slot bundle=2", "no effect on an uplink"),
        ("--slot precoding=orthogonal", "no effect on an uplink"),
        ("--slot prbs=2 --tx 2", "no effect on an uplink"),
        ("--tx 2", "needs a slot"),
        ("--slot direction=sidelink", "direction"),
        ("--slot direction=downlink --tx 3", "tx=3 .*5.2.2.2.1"),
        ("--slot direction=downlink --tx 2 --streams 3", "cannot send 3 layers"),
        ("--slot direction=downlink --streams 5", "7.3.1.3"),
        ("--slot direction=downlink:symbols=2", "7.4.1.1.2"),
        ("--slot direction=downlink:symbols=4:dmrs-position=3", "7.4.1.1.2"),
        ("--slot direction=downlink:cdm-groups=3", "5.1.6.2"),
        ("--slot direction=downlink --user channel=TDLA30-10", "own channel"),
    ],
)
def test_bad_input_names_the_clause(mpmht, flags, message):
    assert re.search(message, mpmht("bler", *flags.split(), "--snr", 3, fails=True))


@pytest.mark.slow
def test_a_co_scheduled_user_with_passes_retransmissions_and_resuming(tmp_path):
    slot = down(2, symbols=5, cdm_groups=1)
    users = [slot.user(ldpc.mcs(1, 13)), mj.User(mj.Uncoded(2), 2, counted=False)]
    channel = mj.TDL("C300", correlation="medium", doppler=100)
    link = mj.SlotLink(slot, users=users, channel=channel, harq=2, interference=mj.Interference(-5))
    receivers = [mj.LMMSE((4, 2)), mj.Receiver(mj.SoftMPMHT((4, 2)), passes=2)]
    options = {"min_errors": 0, "progress": False}
    whole = mj.simulate(link, receivers, [18], max_frames=256, **options)
    for frames in (100, 256):
        run = mj.simulate(link, receivers, [18], max_frames=frames, out=tmp_path, **options)
    linear, joint = run.rows
    assert [x.throughput for x in run.rows] == [x.throughput for x in whole.rows]
    assert 0 < joint.block_errors < 0.6 * linear.block_errors
    assert joint.residual_bler < joint.bler
    assert run.config["link"]["channel"]["direction"] == "downlink"
    assert "bundles of 2, downlink" in link_title(run.config["link"])
