"""Settings that would vanish, multiply or be blamed on the wrong thing get a word."""

import csv
import os

import jax
import numpy as np
import pytest
from scipy.io import savemat

import ldpc
import mpmht_jax as mj
from mpmht_jax.cli import runtime

LINK = mj.Link(mj.Uncoded(8), 2)


def test_a_fixed_point_step_is_an_option_like_any_other():
    decoder = mj.Decoder(rule="fixed-min-sum", fixed_point=ldpc.FixedPoint())
    moved = jax.tree.map(lambda x: x - 1, mj.Receiver(mj.ZF(2), decoder=decoder))
    with pytest.raises(ValueError, match=r"step=-0.75"):
        mj.map_frames(mj.Link(ldpc.nr_code(20, 48), 2), moved, 3, 1)


def test_a_wrong_argument_is_not_blamed_on_the_file(tmp_path):
    savemat(path := tmp_path / "h.mat", {"H": np.eye(2)})
    for read in (
        lambda: mj.Recorded(path, 3, "rt", "mean"),
        lambda: ldpc.read_code(path, variable=3),
    ):
        with pytest.raises(ValueError, match=r"^variable=3 is not allowed"):
            read()
    stored = os.path.join(os.path.dirname(__file__), "stored")
    with pytest.raises(ValueError, match="does not fit module=LinearScaling"):
        mj.load_scaling(f"{stored}/v1/gamma.json", mj.LinearScaling())
    with pytest.raises(ValueError, match=r"^scaling='linear' is not allowed"):
        mj.load_scaling(f"{stored}/v1/gamma.json", "linear")
    with pytest.raises(ValueError, match="do not fit this link and receiver"):
        mj.load_parts(f"{stored}/v1-later/weights.json", LINK, mj.ZF(2))


def test_a_frame_that_cannot_fit(mpmht):
    flags = "bler --code uncoded:1048576 --modulation bpsk --streams 8 --rx 1024 --detector zf"
    assert "the limit is 268,435,456" in mpmht(*flags.split(), fails=True)
    jammed = mj.Link(mj.Uncoded(4096), 1, rx=64, interference=mj.Interference(0, 64, 1024))
    with pytest.raises(ValueError, match="longer coherence"):
        mj.simulate(jammed, mj.ZF(1), 0)


def test_names_stay_whole(tmp_path):
    names = ["LMMSE, with clipping", "two\r\nlines\r", 'Δλ = "Α", ω']
    receivers = [mj.Receiver(mj.ZF(2), name=name) for name in names]
    results = mj.simulate(LINK, receivers, 5, max_frames=32, out=tmp_path)
    with open(tmp_path / "results.csv", newline="", encoding="utf-8") as file:
        assert [row["receiver"] for row in csv.DictReader(file)] == names
    latex = mj.table(results)
    assert latex.isascii()
    for text in (names[0], "two lines", r'$\Delta$$\lambda$ = "$\mathrm{A}$", $\omega$'):
        assert f"\n{text} &" in latex
    legend = mj.plot(results).legends[0]
    assert [x.get_text() for x in legend.get_texts()] == [names[0], "two\nlines", names[2]]


def test_nothing_is_merged_into_a_sweep(tmp_path):
    (run,) = mj.sweep(lambda _: (LINK, mj.ZF(2)), [1], 5, max_frames=32, out=tmp_path).runs.values()
    for out in (tmp_path, tmp_path / "at_1", tmp_path / "at_2"):
        with pytest.raises(ValueError, match="holds a sweep"):
            mj.merge_runs([run], out)
    with pytest.raises(ValueError, match="holds a sweep"):
        mj.compare(mj.Link(ldpc.nr_code(20, 48), 2), out=tmp_path)


@pytest.mark.parametrize("setting", [None, "127.0.0.2:7000"])
def test_the_coordinator_listens_where_jax_is_told(setting, monkeypatch):
    def initialize(*_, coordinator_bind_address, **__):
        raise InterruptedError(coordinator_bind_address)

    jax.devices()  # or the command would choose the device count for every later test
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", setting or "")
    with pytest.raises(InterruptedError, match=setting or "127.0.0.1:7000"):
        runtime._start(False, "127.0.0.1:7000", 2, 0)
