"""The shared plumbing, through a detector so simple that its answer has a closed form."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from oracles.brute_force import gaussian

import mpmht_jax as mj
from mpmht_jax.core.catalogues import MODULATIONS
from mpmht_jax.detectors.driver.base import TiledDetector, TileDetection
from mpmht_jax.signals.modulation import Constellation, nearest_point
from mpmht_jax.signals.planes import Planes
from mpmht_jax.signals.triangular import gram_schmidt


@dataclass(frozen=True)
class MatchedFilter(TiledDetector):
    def prepare(self, h, noise):
        return h.conj() / noise[None, None]

    def search(self, state, y, noise, prior):
        return TileDetection(4 * (state * y[:, None]).sum().re)

    def tile(self, streams):
        return 32


DETECTOR = MatchedFilter(1)


def matched(y, h, noise):
    return 4 * (h.conj() * y[..., None]).sum(-2).real / np.asarray(noise)[..., None]


def draw(y_shape=(70, 3), h_shape=(70, 3, 2)):
    rng = np.random.default_rng(0)
    return gaussian(rng, *y_shape), gaussian(rng, *h_shape)


@pytest.mark.parametrize(
    ("y", "h", "noise"),
    [
        ((70, 3), (70, 3, 2), ()),
        ((5, 41, 2), (5, 1, 2, 2), (5, 1)),
        ((5, 9, 2), (9, 2, 2), (5, 1)),
        ((70, 2), (2, 2), ()),
        ((2,), (2, 3), ()),
        ((0, 2), (0, 2, 2), ()),
        ((4, 0, 2), (4, 1, 2, 2), ()),
    ],
)
def test_batch_axes_broadcast(y, h, noise):
    y, h = draw(y, h)
    noise = np.random.default_rng(1).uniform(0.5, 2, noise)
    out, expected = DETECTOR(y, h, noise), matched(y, h, noise)
    assert out.llr.shape == expected.shape
    np.testing.assert_allclose(out.llr, expected, atol=1e-4)
    np.testing.assert_array_equal(out.bits, expected < 0)
    np.testing.assert_array_equal(out.symbols, np.sign(expected))


def test_a_held_channel_is_prepared_once():
    lanes = []

    class Counting(MatchedFilter):
        def prepare(self, h, noise):
            jax.debug.callback(lambda noise: lanes.append(len(noise)), noise)
            return super().prepare(h, noise)

    Counting(1)(*draw((5, 41, 2), (5, 1, 2, 2)), 1.0)
    jax.effects_barrier()
    assert lanes == [5]


@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_path_loss_changes_nothing(scale):
    y, h = draw()
    llr = DETECTOR(y * scale, h * scale, np.asarray(0.5 * scale**2)).llr
    np.testing.assert_allclose(llr, matched(y, h, 0.5), atol=1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_value_spoils_only_its_own_vector(bad):
    (y, h), noise = draw(), np.ones(70)
    expected = matched(y, h, noise)
    y[3, 1], h[40, 2, 0], noise[69] = bad, bad, bad
    expected[[3, 40, 69]] = np.nan
    np.testing.assert_allclose(DETECTOR(y, h, noise).llr, expected, atol=1e-4)


def test_negative_noise_under_jit_gives_nan():
    assert np.isnan(jax.jit(DETECTOR)(*draw((2,), (2, 2)), -1.0).llr).all()


@pytest.mark.parametrize("mapped", [False, True])
def test_memory_does_not_grow_with_batch_times_list(mapped):
    detector, count = mj.MPMHT(10, backend="jax"), 2**14
    y, h = (jax.ShapeDtypeStruct((count, *shape), np.complex64) for shape in ((1,), (1, 1)))

    def llr(y, h):
        return detector(y, h, 1.0).llr

    compiled = jax.jit(jax.vmap(llr) if mapped else llr).lower(y, h).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < count * 1024 * 4 / 10


@pytest.mark.parametrize(
    ("y", "h", "noise", "message"),
    [
        (np.ones(3), np.ones((2, 3)), 1, r"y has shape \(3,\) and h has shape \(2, 3\)"),
        (np.ones(2), np.ones(2), 1, r"h\[..., Nr, Nt\]"),
        (np.ones(2), np.ones((2, 65)), 1, "65 streams.*1 to 64"),
        (np.ones(2), np.ones((2, 0)), 1, "0 streams"),
        (np.ones((3, 2)), np.ones((4, 2, 2)), 1, r"y \(3,\), h \(4,\)"),
        (np.ones((3, 2)), np.eye(2), np.ones(2), r"noise \(2,\)"),
        (np.ones(2), np.eye(2), -10, "noise=-10 is negative"),
        (np.ones(2), np.eye(2), None, "noise=None is not numeric"),
        (np.ones(2), np.eye(2), np.eye(2, dtype=complex), "whiten"),
        ("text", np.eye(2), 1, "y='text' is not numeric"),
    ],
)
def test_bad_input_is_named(y, h, noise, message):
    with pytest.raises(ValueError, match=message):
        DETECTOR(y, h, noise)


def test_triangularising_keeps_distances_at_any_rank():
    rng = np.random.default_rng(0)
    a, y, x = gaussian(rng, 5, 4, 4), gaussian(rng, 5, 4), gaussian(rng, 4, 4)
    a[..., 0], a[:, 1, 1], a[:, 2, 2] = 0, a[:, 0, 1], a[:, 0, 2] + 1e-6 * a[:, 2, 2]
    factor = jax.jit(gram_schmidt)(Planes.split(a))
    z, residual = jax.jit(type(factor).rotate)(factor, Planes.split(y))
    r, z = (np.asarray(p.re) + 1j * np.asarray(p.im) for p in (factor.r, z))
    np.testing.assert_array_equal(np.tril(np.moveaxis(r, -1, 0), -1), 0)
    np.testing.assert_allclose(
        (abs(z - (r * x).sum(1)) ** 2).sum(0) + residual,
        (abs(y - (a * x).sum(1)) ** 2).sum(0),
        rtol=1e-5,
    )


@pytest.mark.parametrize("bits", MODULATIONS.values())
def test_slicing_finds_the_nearest_point(bits):
    c, x = Constellation(bits), gaussian(np.random.default_rng(0), 500)
    point = jax.jit(nearest_point, static_argnums=1)(Planes.split(x), c)
    nearest = abs(x[:, None] - c.points).argmin(1)
    np.testing.assert_allclose(point.re + 1j * point.im, c.points[nearest], atol=1e-6)
