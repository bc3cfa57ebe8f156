import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner
from oracles.array_files import WRITERS, gaussian

from mpmht_jax.cli.app import main
from mpmht_jax.detectors.baselines.linear import LMMSE
from mpmht_jax.jobs.file_detection import detect_file

DETECTOR = LMMSE(2)
Y, H = 1e-6 * gaussian((5, 7, 3), 1), 1e-6 * gaussian((5, 7, 3, 2), 2)
NOISE = 1e-13 * np.arange(1, 36).reshape(5, 7)


def closed_form(y, h, noise):
    """The LMMSE LLRs of two QPSK streams."""
    h = h / np.sqrt(noise)[..., None, None]
    error = np.linalg.inv(h.conj().mT @ h + np.eye(2))
    estimate = (error @ h.conj().mT @ y[..., None])[..., 0] / np.sqrt(noise)[..., None]
    return np.ascontiguousarray(8**0.5 * estimate / error.diagonal(0, -2, -1).real).view(float)


def assert_llrs(path, expected):
    np.testing.assert_allclose(np.load(path), expected, rtol=1e-4, atol=1e-3)


@pytest.fixture(autouse=True)
def _small_blocks_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("mpmht_jax.jobs.file_detection._BLOCK_VECTORS", 16)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("writer", WRITERS)
def test_llrs_equal_the_closed_form_from_every_format(writer):
    WRITERS[writer]("capture", {"y": Y, "h": H, "noise": NOISE})
    seen = []
    written = detect_file("capture", "llr.npy", DETECTOR, progress=lambda *done: seen.append(done))
    assert written == ((5, 7, 4), 0)
    assert seen == [(16, 35), (32, 35), (35, 35)]
    assert_llrs("llr.npy", closed_form(Y, H, NOISE))


@pytest.mark.parametrize("h", [H[0, 0], H[:, :1], H[:1]])
def test_shared_channels_and_gains_below_single_precision(h):
    np.save("y.npy", 1e-30 * Y)
    np.savez("h.npz", estimate=1e-30 * h)
    detect_file(None, "llr.npy", DETECTOR, y="y.npy", h="h.npz", noise=1e-73)
    assert_llrs("llr.npy", closed_form(Y, h, 1e-13))


def test_the_command_takes_matlab_order_and_writes_sionna_signs():
    y, h, noise = Y.reshape(35, 3), H.reshape(35, 3, 2), NOISE.ravel()
    scipy.io.savemat("a.mat", {"Y": y.T, "H": h.transpose(1, 2, 0), "N0": noise})
    words = "detect a.mat --y Y --h a.mat:H --noise N0 --y-axes rn --h-axes rtn --modulation qpsk"
    words += " --detector lmmse --scaling constant:0.5 --sionna-sign --out new/llr.mat"
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert "shape (35, 4), stream by stream, as ln P(1)/P(0)" in result.output
    llr = scipy.io.loadmat("new/llr.mat")["llr"]
    np.testing.assert_allclose(llr, -0.5 * closed_form(y, h, noise), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"y": Y[..., :2]}, {}, r"\(5, 7, 2\) and a.npz:h has shape \(5, 7, 3, 2\), which is not"),
        ({"h": H[0]}, {}, "which is not y"),
        ({"y": Y[0].T, "h": H[0].transpose(1, 2, 0)}, {}, "give y_axes=rn and h_axes=rtn"),
        ({"y": Y[0, :3], "h": H[0, 0]}, {"noise": 1}, "ambiguous"),
        ({}, {"y_axes": "nnr"}, "h_axes is missing"),
        ({}, {"y_axes": "nnr", "h_axes": "nntr"}, "has 3 receive antennas .* has 2"),
        ({"noise": NOISE[0]}, {}, r"\(5, 7\) vectors, but a.npz:noise has \(7,\)"),
        ({"noise": -10}, {}, "holds -10.0; .* not in dB"),
        ({}, {"noise": 0}, "noise=0"),
        ({}, {"h": "H"}, "no variable 'H'"),
        ({"y": np.where(Y[4, 6, 1] == Y, np.nan, Y)}, {}, r"y holds .*nan.* index \[4, 6, 1\]"),
        ({"y": Y * (np.arange(5) < 3)[:, None, None]}, {}, "y ends in zeros after 3 of the 5"),
        ({"h": H * (np.arange(7) < 6)[:, None, None]}, {}, "h ends in zeros after 6 of the 7"),
        ({"h": np.array([{}])}, {}, "pickled"),
    ],
)
def test_a_fault_is_named_and_leaves_the_old_output(tmp_path, arrays, options, message):
    np.savez("a.npz", **({"y": Y, "h": H, "noise": NOISE} | arrays))
    np.save("llr.npy", [7])
    with pytest.raises(ValueError, match=message):
        detect_file("a.npz", "llr.npy", DETECTOR, **options)
    assert np.load("llr.npy") == [7]
    assert {p.name for p in tmp_path.iterdir() if p.suffix != ".lock"} == {"a.npz", "llr.npy"}


@pytest.mark.parametrize(
    ("out", "message"), [("a.mat", "one of the inputs"), ("a.csv", "end it"), (".", "is a folder")]
)
def test_unusable_outputs(out, message):
    scipy.io.savemat("a.mat", {"y": Y, "h": H, "noise": NOISE})
    with pytest.raises(ValueError, match=message):
        detect_file("a.mat", out, DETECTOR)


def test_matlab_may_drop_the_last_axes_of_the_noise_and_keep_all_in_a_struct():
    y, h, noise = Y.reshape(5, 7, 1, 3).repeat(2, 2), H[:, :, None], NOISE[:, :1]
    scipy.io.savemat("a.mat", {"rx": {"y": y, "h": h, "noise": noise}})
    detect_file("a.mat", "llr.npy", DETECTOR, y="rx.y", h="a.mat:rx.h", noise="rx.noise")
    assert_llrs("llr.npy", closed_form(y, h, noise[..., None]))


def test_matlab_may_drop_the_axis_of_a_single_stream():
    scipy.io.savemat("a.mat", {"y": Y, "h": H[..., 0], "noise": NOISE})
    fixes = "y_axes=nnr and h_axes=nnrt for one stream and 3 antennas, or y_axes=nnnr and h_axes"
    with pytest.raises(ValueError, match=f"{fixes}=nnnrt for one antenna"):
        detect_file("a.mat", "llr.npy", DETECTOR)
    detect_file("a.mat", "llr.npy", DETECTOR, y_axes="nnnr", h_axes="nnnrt")
    single = (H[..., 0].conj() * Y / NOISE[..., None])[..., None]
    assert_llrs("llr.npy", 8**0.5 * single.view(float))
    detect_file("a.mat", "llr.npy", DETECTOR, y_axes="nnr", h_axes="nnrt")
    matched = (H[..., 0].conj() * Y).sum(-1, keepdims=True) / NOISE[..., None]
    assert_llrs("llr.npy", 8**0.5 * matched.view(float))


def test_zeros_at_the_end_are_detected_on_request(mpmht):
    np.savez("a.npz", y=(y := Y * (np.arange(5) < 3)[:, None, None]), h=H, noise=NOISE)
    flags = ["detect", "a.npz", "--modulation", "qpsk", "--detector", "lmmse", "--out", "llr.npy"]
    assert "--keep-zero-end" in mpmht(*flags, fails=True)
    mpmht(*flags, "--keep-zero-end")
    assert_llrs("llr.npy", closed_form(y, H, NOISE))
