"""The integer search against a model in plain Python, bit for bit, and its kernel against it."""

import functools

import jax
import numpy as np
import pytest
from oracles import integer_receiver as model
from oracles.brute_force import problem

import ldpc
import mpmht_jax as mj
from mpmht_jax.detectors.multipivot.fixed.detector import search_words
from mpmht_jax.detectors.multipivot.fixed.words import Words
from mpmht_jax.signals.planes import Planes

VECTORS = 35
DETECTORS = {
    "defaults": mj.FixedMPMHT((4, 4, 4)),
    "mixed and narrow, with a window": mj.FixedMPMHT((1, 6, 2), 7, 9, window=3),
    "large": mj.FixedMPMHT((10, 8), 16, 16, 0, window=5),
    "eight streams": mj.FixedMPMHT((2,) * 8, 12, 16, 11),
    "one stream": mj.FixedMPMHT((1,), 4, 16, 11),
}


@functools.cache
def case(name):
    """Words that range from ties between tiny numbers to the limits, and the model's answer."""
    detector, rng = DETECTORS[name], np.random.default_rng(0)
    n = len(detector.bits_per_symbol)
    plan, most = detector.plan(n), detector.widths.largest_word

    def draw(*shape, low=-most, high=most):
        size = np.geomspace(1, 4 * most, VECTORS).reshape(-1, *[1] * len(shape))
        return np.int32(np.rint(rng.normal(size=(VECTORS, *shape)) * size).clip(low, high))

    r, z = draw(n, n, n, 2) * np.tri(n, dtype="i4")[:, :, None], draw(n, n, 2, low=-most - 1)
    r[:, :, range(n), range(n)] = np.maximum(abs(r[:, :, range(n), range(n)]), 1) * [1, 0]
    offset = draw(n, low=0, high=plan.widths.largest_metric) // 16
    levels = np.array([(c.real.size, c.imag.size) for c in plan.constellations])
    corner = np.int32(rng.integers(levels - plan.sides.T + 1, size=(VECTORS, n, 2)))
    exponent = np.int32(np.log2(abs(z).max((1, 2, 3)) + 1) - rng.integers(4, size=VECTORS))
    inputs = exponent.clip(1, 7), r, z, offset, corner

    settings = {"bits_per_symbol": plan.sizes, "window": plan.window, **plan.widths._asdict()}
    wanted = [model.detect(settings, *x) for x in zip(*(x.tolist() for x in inputs), strict=True)]
    r, z, corner = (Planes(*np.moveaxis(x, (-1, 1), (0, -1))) for x in (r, z, corner))
    return Words(r, z, offset, corner, inputs[0]), plan, np.swapaxes(wanted, 0, 1)


def check(name):
    words, plan, wanted = case(name)
    llr, rank = search_words(words, plan)
    np.testing.assert_array_equal(np.clip(llr, -plan.largest_llr, plan.largest_llr), wanted[0])
    np.testing.assert_array_equal(rank, wanted[1])
    assert wanted[0].any(1).mean() > 0.3


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "eight streams")) for x in DETECTORS]
)
def test_the_jax_code_is_bit_true(name):
    check(name)


@functools.cache
def whole_case():
    """Held channels, of which one is singular and one too strong for the words."""
    y, h, _ = problem((6, 1), 3, 0.05, 40)
    y, h = y.reshape(20, 2, 3), h[::2, None].copy()
    y[:, 1] = y[:, 0] * 0.9j
    h[3, :, :, 1], noise = 0, np.geomspace(1e-5, 1, 20)[:, None]
    detector = mj.FixedMPMHT((6, 1), 12, window=4)
    with ldpc.use_backend("jax"):
        return detector, (y, h, noise), jax.device_get(detector(y, h, noise))


@pytest.mark.memory
def test_the_kernel_rounds_to_the_same_words_but_for_a_few(instructions):
    detector, inputs, wanted = whole_case()
    found = detector(*inputs)
    same = (found.llr == wanted.llr) & np.isclose(found.alpha, wanted.alpha)
    assert same.all(-1).mean() > 0.9


@pytest.mark.memory
@pytest.mark.parametrize("name", [name for name in DETECTORS if name != "eight streams"])
def test_the_kernel_is_bit_true_where_no_factorisation_rounds(name, instructions):
    detector, rng = DETECTORS[name], np.random.default_rng(0)
    streams = len(detector.bits_per_symbol)
    h = np.diag(2.0 ** np.arange(streams))
    y = rng.integers(-40, 40, (VECTORS, streams, 2)) @ [1, 1j] / 16 + 1 / 64 + 1j / 64
    noise = 4.0 ** -rng.integers(4, size=VECTORS)
    found, (_, llr, _) = detector(y, h, noise), detector.integers(y, h, noise)
    np.testing.assert_array_equal(found.llr / detector.widths.llr_step, llr)
    assert llr.any()
