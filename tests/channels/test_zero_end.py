"""Recordings whose writer stopped early."""

import numpy as np
import pytest

from mpmht_jax.channels.recordings.opening import LabelledArray
from mpmht_jax.channels.recordings.stack import Stack
from mpmht_jax.core.catalogues import parse_channel


def written(gains, axes):
    source = LabelledArray(gains[..., None, None], "h")
    return Stack(source, axes + "rt", "axes", "nusfp", "rt").written()


@pytest.mark.parametrize(
    ("axes", "shape", "zeros", "expected"),
    [
        ("n", (100,), np.s_[70:], (70,)),
        ("fn", (12, 100), np.s_[:, 70:], (70, 12)),
        ("nn", (4, 100), np.s_[3:], (3, 100)),
        ("nn", (100, 4), np.s_[:, 3:], (100, 3)),
        ("nu", (1, 40), np.s_[:, 30:], (1, 30)),
        ("ps", (5, 80), np.s_[:, 60:], (60, 5)),
        ("nsf", (6, 28, 12), np.s_[:, 20:], (6, 20, 12)),
    ],
)
def test_the_end_is_found_along_any_axis(axes, shape, zeros, expected):
    gains = np.ones(shape)
    gains[zeros] = 0
    assert written(gains, axes) == expected


def test_a_sample_that_was_begun_is_not_written():
    assert written((np.arange(240) < 126).reshape(20, 12), "nf") == (10, 12)


def test_scattered_outages_and_padded_paths_are_written():
    assert written(np.arange(100) % 4 < 2, "n") == (100,)
    assert written(np.outer(np.arange(10) < 9, np.ones(12)), "nf") == (10, 12)
    assert written(np.outer(np.ones(50), np.arange(40) < 3), "np") == (50, 40)


@pytest.mark.parametrize("kind", ["recorded:{}:h:nfrt:mean", "ray-traced:{}:h:nprt:mean:delays=t"])
def test_a_channel_drops_or_keeps_the_end_as_told(tmp_path, kind):
    random = np.random.default_rng(0)
    h, delays = random.normal(size=(40, 3, 2, 2, 2)) @ [1, 1j], 1e-7 * random.random((40, 3))
    h[30:] = delays[30:] = 0
    np.savez(tmp_path / "part.npz", h=h[:30], t=delays[:30])
    np.savez(tmp_path / "all.npz", h=h, t=delays)
    part, padded = (kind.format(tmp_path / name) for name in ("part.npz", "all.npz"))
    with pytest.raises(ValueError, match=r"after 30 of the 40 .* zero_end=drop"):
        parse_channel(padded)
    assert parse_channel(f"{padded}:zero-end=drop") == parse_channel(part)
    assert parse_channel(f"{padded}:zero-end=keep") != parse_channel(part)
