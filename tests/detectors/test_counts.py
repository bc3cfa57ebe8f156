"""Each detector's counts are those of a scalar program that finds the same LLRs."""

from functools import partial

import jax
import numpy as np
import pytest
from oracles.counted import baselines, multi_pivot, steps

import mpmht_jax as mj
from mpmht_jax.core.catalogues import DETECTORS, parse_detector

CYCLIC = [(0, 2, 1), (1, 0, 2), (2, 1, 0)]
MIXED, QAM, HELD, NOISE = (4, 1, 2), (4, 4, 4), 2, 0.3
lists = multi_pivot.multi_pivot
slow = partial(pytest.param, marks=pytest.mark.slow)

# The detector, its scalar twin with options, and whether both get priors.
CASES = [
    (mj.LMMSE((6, 1, 2)), baselines.linear, {}, False),
    slow(mj.QRZF(MIXED), baselines.successive, {}, False),
    slow(mj.EP((4, 1), 2), baselines.cancelling, {"iterations": 2, "priors": True}, True),
    slow(mj.KBest(QAM, 6), baselines.k_best, {"k": 6}, False),
    slow(mj.Sphere(QAM, 5), baselines.sphere, {"clip": 5}, False),
    slow(mj.Exhaustive((2, 1), "log-sum"), baselines.exhaustive, {"combine": "log-sum"}, True),
    (mj.MPMHT(QAM), lists, {"orders": CYCLIC}, False),
    (mj.MPMHT((6, 2, 4), window=3), lists, {"orders": CYCLIC, "window": 3}, False),
    (mj.MPMHT(MIXED, pivots=2), lists, {"orders": CYCLIC[:2]}, False),
    (mj.MPMHT((2,) * 5, "sorted", "log-sum"), lists, {"orders": 5, "combine": "log-sum"}, False),
    (mj.SoftMPMHT((4, 1)), lists, {"orders": 2, "soft": True}, True),
    (mj.SoftMPMHT((4,) * 4, window=2), multi_pivot.shortened, {"orders": 4, "window": 2}, True),
    (mj.SoftMPMHT(QAM, pivots=2), multi_pivot.shortened, {"orders": 2}, True),
    slow(mj.Switching(QAM, 1.2), multi_pivot.switching, {"orders": CYCLIC, "limit": 1.2}, False),
    slow(mj.LatticeMPMHT(QAM, 2), multi_pivot.lattice, {"width": 2}, False),
]
# Other settings of those twins, whose fixed counts can be compared without compiling.
VARIANTS = [
    (mj.ZF(MIXED, "log-sum"), baselines.linear, {"combine": "log-sum", "mmse": False}, False),
    (mj.MMSEPIC(MIXED), baselines.cancelling, {"priors": True}, True),
    (mj.EP(QAM, 3), baselines.cancelling, {"iterations": 3}, False),
    (mj.KBest((2, 2), 16), baselines.k_best, {"k": 16}, False),
    (mj.KBest((6,) * 4, 64), baselines.k_best, {"k": 64}, False),
    (mj.SoftMPMHT((6,) * 3, window=3), lists, {"orders": 3, "soft": True, "window": 3}, False),
    (mj.FixedMPMHT(QAM, window=3), lists, {"orders": CYCLIC, "window": 3}, False),
    (mj.Exhaustive(MIXED), baselines.exhaustive, {"combine": "max-log"}, False),
]
each = partial(
    pytest.mark.parametrize,
    ("detector", "twin", "options", "priors"),
    ids=lambda x: type(x).__name__ * hasattr(x, "bits_per_symbol"),
)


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


def counted(detector, twin, options, y, h, prior):
    """The twin's LLRs for one vector, and what it counted."""
    steps.TALLY.clear()
    search = twin(scalars(h), NOISE, steps.axes(detector.bits_per_symbol), **options)
    channel = steps.TALLY.pop("operations")
    llr = search(scalars(y), *[list(map(steps.Real, x)) for x in prior])
    return list(map(float, llr)), (channel, steps.TALLY["operations"], steps.TALLY["nodes"])


def test_every_detector_of_ours_has_a_twin():
    tested = {type(getattr(case, "values", case)[0]) for case in CASES + VARIANTS}
    assert tested == {type(parse_detector(name, 2)) for name in DETECTORS.entries}


@each(VARIANTS)
def test_a_fixed_cost_is_that_of_a_scalar_program(detector, twin, options, priors):
    y, h, prior = (x[0, 0] for x in draw(detector.bits_per_symbol))
    _, counts = counted(detector, twin, options, y, h, [prior] * priors)
    assert detector.cost(*h.shape, priors) == counts


@each(CASES)
def test_counts_and_llrs_are_those_of_a_scalar_program(detector, twin, options, priors):
    y, h, prior = draw(detector.bits_per_symbol)
    found = jax.device_get(detector(y, h, NOISE, *[prior] * priors))
    for at in np.ndindex(y.shape[:2]):
        inputs = y[at], h[at[0], 0], [prior[at]] * priors
        llr, (channel, vector, nodes) = counted(detector, twin, options, *inputs)
        np.testing.assert_allclose(found.llr[at], llr, 2e-3, 2e-3)
        assert (found.nodes[at], found.preparation[at]) == (nodes, channel / HELD)
        assert found.operations[at] == vector + channel / HELD
    if isinstance(detector, mj.Switching | mj.Sphere | mj.LatticeMPMHT):
        assert np.ptp(found.operations) > 0


@pytest.mark.parametrize("detector", [mj.MPMHT(QAM), slow(mj.Switching(QAM, 1.2))])
def test_a_channel_is_shared_along_any_axis_unless_the_noise_varies(detector):
    y, h, _ = draw(QAM)
    shared, apart = (detector(y, h, noise) for noise in (NOISE, np.full(y.shape[:2], NOISE)))
    np.testing.assert_array_equal(apart.preparation, HELD * shared.preparation)
    np.testing.assert_array_equal(apart.operations, shared.operations + shared.preparation)
    turned = detector(y.swapaxes(0, 1), h[:, 0], NOISE)
    np.testing.assert_array_equal(turned.operations.T, shared.operations)
