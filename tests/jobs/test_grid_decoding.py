import dataclasses

import numpy as np
import pytest
import scipy.io

import ldpc
import mpmht_jax as mj

SLOT = mj.Slot(6, first_prb=2, first_symbol=1, symbols=13, number=19, n_id=77)
MCS, SNR_DB = ldpc.mcs(1, 5), 20
RECEIVER = mj.Receiver(mj.ZF(2), estimator="adaptive")
FLAGS = ["--slot=prbs=6:first-prb=2:first-symbol=1:symbols=13:number=19:n-id=77", "--mcs=1:5"]


def link_of(slot=SLOT):
    return mj.SlotLink(slot, MCS, rx=2)


def captured(slot=SLOT, seed=0):
    """A block, and its grid behind a delay and two antennas, built apart from the simulator."""
    random, code = np.random.default_rng(seed), slot.user(MCS).code
    bits = random.integers(2, size=code.k)
    grid = slot.dmrs(1)[0]
    symbols = (1 - 2.0 * np.asarray(ldpc.encode(code, bits))).view(complex) / 2**0.5
    grid[list(slot.data_symbols)] = symbols.reshape(-1, slot.subcarriers)
    y = (grid * np.exp(-0.03j * np.arange(slot.subcarriers)))[..., None] * np.exp([1j, 2j])
    return bits, y + random.normal(size=(*y.shape, 2)) @ [1, 1j] * (10 ** (-SNR_DB / 10) / 2) ** 0.5


def carrier(y):
    return np.pad(y, ((1, 0), (24, 36), (0, 0)), constant_values=5)


@pytest.mark.parametrize("scale", [1e-30, 1, 3e25])
def test_a_slot_decodes_at_any_scale_and_out_of_its_carrier(scale):
    bits, y = captured()
    alone = mj.decode_grid(y, link_of(), RECEIVER)
    got = mj.decode_grid(scale * carrier(y).transpose(1, 0, 2), link_of(), RECEIVER)
    assert got.crc_ok[0]
    assert (got.bits[0] == bits).all()
    assert got.snr_db == pytest.approx(SNR_DB, abs=1.2)
    np.testing.assert_allclose(got.llr[0], alone.llr[0], rtol=1e-2)
    # Two antennas double the SNR, and a QPSK bit's mean LLR is twice that.
    assert abs(got.llr[0]).mean() == pytest.approx(4 * 10 ** (SNR_DB / 10), rel=0.3)


def test_a_block_that_was_not_heard_fails_its_crc():
    y = captured()[1]
    y[list(SLOT.data_symbols)] *= 1e-12
    assert not mj.decode_grid(y, link_of(), RECEIVER).crc_ok[0]
    noise = np.random.default_rng(0).normal(size=(*y.shape, 2)) @ [1, 1j]
    with pytest.warns(UserWarning, match="no pilots stand out"):
        assert not mj.decode_grid(noise, link_of(), RECEIVER).crc_ok[0]


@pytest.mark.slow
def test_the_command_decodes_consecutive_slots_from_a_matlab_file(mpmht):
    bits, grids = zip(
        *(captured(dataclasses.replace(SLOT, number=x), x) for x in (19, 0, 1)), strict=True
    )
    scipy.io.savemat(
        "in.mat", {"rx": 100 * np.stack(list(map(carrier, grids))).transpose(2, 1, 3, 0)}
    )
    run = ["decode", "in.mat", *FLAGS, "--axes=fsrn", "--detector=zf", "--noise=50"]
    assert "set consecutive" in mpmht(*run, fails=True)
    assert "the input" in mpmht(*run, "--out=in.mat", fails=True)
    assert mpmht(*run, "--consecutive", "--out=out.npz").count("CRC holds") == 3
    saved = np.load("out.npz")
    assert (saved["bits_0"] == bits).all()
    np.testing.assert_allclose(saved["snr_db"], SNR_DB + 3, atol=0.3)


@pytest.mark.parametrize(
    ("sent", "words"),
    [
        (
            {"number": 3, "n_id": 1007},
            "match number=19, n_id=77, but do match number=3, n_id=1007;",
        ),
        ({"n_scid": 1}, "do match n_scid=1;"),
        ({"first_prb": 100}, "do match first_prb=100;"),
        ({"first_symbol": 0}, "do match first_symbol=0;"),
        ({"additional": 2}, "do match additional=2;"),
        ({"additional": 0}, "do match additional=0;"),
        ({"dmrs_length": 2}, "do match dmrs_length=2;"),
        ({"dmrs_position": 3}, "do match dmrs_position=3;"),
        ({"ports": (2,)}, r"do match ports=\(2,\)"),
        ({"ports": (1,)}, r"do match ports=\(1,\)"),
        ({"prbs": 5}, "set prbs=5"),
        ({"symbols": 12}, "set symbols=12"),
    ],
)
def test_a_grid_of_another_slot_names_the_option(sent, words):
    slot = dataclasses.replace(SLOT, **sent)
    random, grid = np.random.default_rng(1), slot.dmrs(1)[0]
    rows = list(slot.data_symbols)
    grid[rows] = np.exp(0.5j * np.pi * random.integers(4, size=grid[rows].shape))
    y = grid[..., None] + 0.1 * random.normal(size=(*grid.shape, 2, 2)) @ [1, 1j]
    with pytest.raises(ValueError, match=words):
        mj.decode_grid(y, link_of(), RECEIVER)


@pytest.mark.parametrize(
    ("spoil", "options", "words"),
    [
        (np.conj, {}, "swap I and Q"),
        (np.real, {}, "complex numbers"),
        (np.zeros_like, {}, "all zero"),
        (lambda y: y * np.nan, {}, "NaN"),
        (lambda y: y[..., :1], {}, "set rx=1"),
        (lambda y: np.pad(y, ((0, 0), (28, 28), (0, 0))), {}, "guard bands"),
        (np.array, {"noise": -20}, "noise"),
        (np.array, {"noise": 1e6}, "not in dB"),
        (np.array, {"receiver": mj.Receiver(mj.ZF(2), estimator="known")}, "not known"),
    ],
)
def test_bad_input_names_the_fix(spoil, options, words):
    with pytest.raises(ValueError, match=words):
        mj.decode_grid(spoil(captured()[1]), link_of(), **{"receiver": RECEIVER} | options)
