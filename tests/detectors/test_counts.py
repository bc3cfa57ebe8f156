"""Each detector's counts are those of a scalar program that finds the same LLRs."""

from functools import partial

import jax
import numpy as np
import pytest
from oracles.counted import baselines, multi_pivot, steps

import mpmht_jax as mj

CYCLIC = [(0, 2, 1), (1, 0, 2), (2, 1, 0)]
MIXED, QAM, HELD, NOISE = (4, 1, 2), (4, 4, 4), 2, 0.3
lists = multi_pivot.multi_pivot
quick, slow = pytest.param, partial(pytest.param, marks=pytest.mark.slow)

# The detector, its scalar twin with options, and whether both get priors.
CASES = [
    quick(mj.LMMSE((6, 1, 2)), baselines.linear, {}, False),
    slow(mj.ZF(MIXED, "log-sum"), baselines.linear, {"combine": "log-sum", "mmse": False}, False),
    slow(mj.QRZF(MIXED), baselines.successive, {}, False),
    slow(mj.MMSEPIC(MIXED), baselines.cancelling, {"priors": True}, True),
    quick(mj.EP(MIXED, 3), baselines.cancelling, {"iterations": 3}, False),
    slow(mj.EP((4, 2), 2), baselines.cancelling, {"iterations": 2, "priors": True}, True),
    quick(mj.KBest(QAM, 6), baselines.k_best, {"k": 6}, False),
    slow(mj.KBest((2, 2), 16), baselines.k_best, {"k": 16}, False),
    quick(mj.Sphere(QAM, 5), baselines.sphere, {"clip": 5}, False),
    slow(mj.Sphere((2, 2, 2), 0), baselines.sphere, {"clip": 0}, False),
    slow(mj.Exhaustive(MIXED), baselines.exhaustive, {"combine": "max-log"}, False),
    slow(mj.Exhaustive((2, 1), "log-sum"), baselines.exhaustive, {"combine": "log-sum"}, True),
    quick(mj.MPMHT(MIXED), lists, {"orders": CYCLIC}, False),
    quick(mj.MPMHT((6, 2, 4), window=3), lists, {"orders": CYCLIC, "window": 3}, False),
    quick(mj.MPMHT(MIXED, pivots=2), lists, {"orders": CYCLIC[:2]}, False),
    quick(
        mj.MPMHT((2,) * 5, "sorted", "log-sum"), lists, {"orders": 5, "combine": "log-sum"}, False
    ),
    quick(mj.SoftMPMHT(MIXED), lists, {"orders": 3, "soft": True}, True),
    quick(mj.SoftMPMHT((4,) * 4, window=2), lists, {"orders": 4, "soft": True, "window": 2}, False),
    quick(mj.SoftMPMHT(QAM, pivots=2), lists, {"orders": 2, "soft": True}, True),
    quick(
        mj.Switching(QAM, 1.2), multi_pivot.switching, {"threshold": 1.2, "orders": CYCLIC}, False
    ),
    slow(
        mj.Switching(QAM, 1.2, "sorted"),
        multi_pivot.switching,
        {"threshold": 1.2, "orders": 3},
        False,
    ),
    quick(mj.LatticeMPMHT(QAM, 2), multi_pivot.lattice, {"width": 2}, False),
]


def draw(sizes, channels=6):
    """Channels with a spare antenna, each held for a few vectors."""
    random, n = np.random.default_rng(0), len(sizes)
    h, noise = (
        random.normal(size=(*x, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
        for x in ((channels, 1, n + 1, n), (channels, HELD, n + 1))
    )
    x = np.stack([random.choice(mj.Constellation(b).points, (channels, HELD)) for b in sizes], -1)
    y = (h @ x[..., None])[..., 0] + NOISE**0.5 * noise
    return (
        np.complex64(y),
        np.complex64(h),
        np.float32(random.normal(size=(channels, HELD, sum(sizes)))),
    )


def scalars(x):
    return [scalars(row) for row in x] if np.ndim(x) else steps.Complex(x.real, x.imag)


@pytest.mark.parametrize(
    ("detector", "twin", "options", "priors"),
    CASES,
    ids=lambda x: repr(x)[:24] * hasattr(x, "bits_per_symbol"),
)
def test_the_counts_are_those_of_a_scalar_program(detector, twin, options, priors):
    y, h, prior = draw(detector.bits_per_symbol)
    found = jax.device_get(detector(y, h, NOISE, *[prior] * priors))
    for c in range(len(h)):
        steps.TALLY.clear()
        search = twin(scalars(h[c, 0]), NOISE, steps.axes(detector.bits_per_symbol), **options)
        share = steps.TALLY["operations"] / HELD
        for v in range(HELD):
            steps.TALLY.clear()
            llr = search(scalars(y[c, v]), *[list(map(steps.Real, prior[c, v]))] * priors)
            np.testing.assert_allclose(found.llr[c, v], list(map(float, llr)), 2e-3, 2e-3)
            assert found.nodes[c, v] == steps.TALLY["nodes"]
            assert found.preparation[c, v] == share
            assert found.operations[c, v] == share + steps.TALLY["operations"]
    if isinstance(detector, mj.Switching | mj.Sphere | mj.LatticeMPMHT):
        assert np.ptp(found.operations) > 0


@pytest.mark.parametrize("detector", [mj.MPMHT(QAM), mj.Switching(QAM, 1.2)], ids=["list", "both"])
def test_a_channel_is_shared_along_any_axis_unless_the_noise_varies(detector):
    y, h, _ = draw(QAM)
    shared, apart = (detector(y, h, noise) for noise in (NOISE, np.full(y.shape[:2], NOISE)))
    np.testing.assert_array_equal(apart.preparation, HELD * shared.preparation)
    np.testing.assert_array_equal(apart.operations, shared.operations + shared.preparation)
    turned = detector(y.swapaxes(0, 1), h[:, 0], NOISE)
    np.testing.assert_array_equal(turned.operations.T, shared.operations)
