"""A window of pivots: both back ends and all derivative rules, against a NumPy oracle."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from oracles.brute_force import problem
from oracles.multi_pivot import candidates, list_detection, soft_llr, sorted_orders, windows
from oracles.plain_gradients import assert_close, draw, own_llr, single

import mpmht_jax as mj
from mpmht_jax.detectors.steps.trellis import fixed_orders
from mpmht_jax.receiver.scalings.context import BitContext

CLIP = 8
slow = partial(pytest.param, marks=pytest.mark.slow)


def oracle(detector, y, h, noise, prior=None):
    """The LLRs of one vector, and from a hard detector its ranks and agreement too."""
    sizes = [c.bits for c in detector.constellations(h.shape[1])]
    if isinstance(detector, mj.SoftMPMHT):
        return [soft_llr(y, h, noise, sizes, prior, detector.window)]
    values = windows(y, h, noise, sizes, detector.window)
    if detector.orders == "sorted":
        lists = candidates(y, h, sizes, sorted_orders(h, noise), noise, values)
    else:
        lists = candidates(y, h, sizes, fixed_orders(detector.orders, len(sizes)), 0, values)
    llr, *more = list_detection(y, h, noise, sizes, lists, detector.combine)
    return [llr.clip(-CLIP, CLIP), *more]


def each_vector(detector, y, h, noise, *prior):
    """`oracle` for the arguments of `draw`."""
    rows = [
        oracle(detector, y[i], h[i[0], 0], noise[i[0], 0], *(x[i] for x in prior))
        for i in np.ndindex(y.shape[:2])
    ]
    return [np.reshape(x, (*y.shape[:2], -1)) for x in zip(*rows, strict=True)]


# The detector, its antennas and streams, whether it has priors, and the SNR.
CASES = {
    "paper": (mj.MPMHT(6, window=4), 3, 3, False, 18),
    "log-sum": (mj.MPMHT((8, 1, 4), "sorted", "log-sum", window=5), 2, 3, False, 15),
    "soft": (mj.SoftMPMHT(8, window=6), 2, 2, False, 22),
    "prior": (mj.SoftMPMHT((6, 1, 4), window=3), 4, 3, True, 12),
}


@pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "auto") for name in CASES] + [("paper", "jax"), slow("prior", "jax")],
)
def test_a_window_follows_the_oracle(name, backend):
    detector, arguments = dataclasses.replace(CASES[name][0], backend=backend), draw(*CASES[name])
    found, wanted = detector(*single(arguments)), each_vector(detector, *arguments)
    assert 0.1 < (abs(wanted[0]) >= CLIP).mean() < 0.9
    for got, want in zip((found.llr, found.alpha, found.agreement), wanted, strict=False):
        np.testing.assert_allclose(got, want, 1e-3, 2e-3)


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("paper", "auto"),
        ("soft", "auto"),
        ("prior", "auto"),
        slow("paper", "jax"),
        slow("prior", "jax"),
        slow("log-sum", "jax"),
    ],
)
def test_derivatives_follow_the_value_and_differences_of_the_oracle(name, backend):
    detector = dataclasses.replace(CASES[name][0], backend=backend)
    at = draw(*CASES[name], shape=(9, 2))
    changes = [np.roll(x, 1, 0) for x in at]
    above, value, below = (
        each_vector(detector, *(x + step * dx for x, dx in zip(at, changes, strict=True)))[0]
        for step in (1e-7, 0, -1e-7)
    )
    wanted, llr = (above - below) / 2e-7, partial(own_llr, detector)

    @jax.jit
    def reverse(at):
        found, pull_back = jax.vjp(llr, *at)
        return found, pull_back(np.float32(wanted))

    found, gradients = jax.device_get(reverse(single(at)))
    np.testing.assert_allclose(found, value, 1e-3, 2e-3)
    back = sum(
        (x * dx).real.reshape(9, -1).sum(1) for x, dx in zip(gradients, changes, strict=True)
    )
    np.testing.assert_allclose(back, (wanted**2).sum((1, 2)), 2e-3)
    if backend == "auto":
        assert_close(jax.jit(partial(jax.jvp, llr))(single(at), single(changes))[1], wanted, 2e-3)


@pytest.mark.parametrize("kind", [mj.MPMHT, mj.SoftMPMHT])
@pytest.mark.parametrize("window", [4, 10**6])
def test_a_window_that_holds_every_constellation_is_none(kind, window):
    y, h, _ = problem((4, 2), 2, 0.01)
    found, wanted = (kind((4, 2), window=w)(y, h, 0.01) for w in (window, None))
    assert abs(wanted.llr).max() > CLIP
    jax.tree.map(np.testing.assert_array_equal, found, wanted)


@pytest.mark.parametrize("kind", [mj.MPMHT, mj.SoftMPMHT])
def test_one_pivot_is_exact_below_the_clip_for_orthogonal_columns(kind):
    h, noise = np.diag([1.0, 0.8j]), 0.01
    y = np.random.default_rng(0).uniform(-1, 1, (40, 4)).view(complex)
    found, wanted = (kind(6, pivots=1, window=w)(y, h, noise).llr for w in (4, None))
    np.testing.assert_allclose(found.clip(-CLIP, CLIP), wanted.clip(-CLIP, CLIP), atol=2e-3)


def test_the_costs_of_each_order_are_those_of_its_window_and_can_be_scaled():
    y, h, _ = problem((6, 6), 2, 0.05)
    found = mj.MPMHT(6, window=2)(y, h, 0.05, by_order=True)
    zero, one = np.moveaxis(np.min(np.asarray(found.order_costs), -3), -2, 0)
    assert np.isinf(one - zero).any()
    np.testing.assert_allclose(found.llr, np.clip(one - zero, -CLIP, CLIP), atol=1e-5)
    assert (np.asarray(found.alpha)[np.isinf(one - zero)] == 1).all()

    @jax.jit
    def scaled(found):
        arguments = found.llr, found.alpha, BitContext.of(found, 6, np.complex64(h), 0.05)
        return mj.ListScaling(2)(*arguments)

    # Untrained, it multiplies its features by zero, so one that is not finite would show.
    np.testing.assert_array_equal(scaled(found), found.llr)


@pytest.mark.parametrize("window", [1, 0, -4, 4.0, True, "4"])
def test_a_bad_window_is_refused(window):
    with pytest.raises(ValueError, match=r"window=.* whole number of at least 2"):
        mj.MPMHT(6, window=window)


def test_the_limit_on_the_list_counts_the_window():
    with pytest.raises(ValueError, match="720 orders of 100 paths"):
        mj.MPMHT(8, "all", window=10).check(6, 6)
    mj.MPMHT(8, "all", window=9).check(6, 6)
