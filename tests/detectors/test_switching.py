import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles.array_files import gaussian

from mpmht_jax.detectors import switching
from mpmht_jax.detectors.detection import Detection
from mpmht_jax.detectors.switching import Switching

NOISE = 0.1
H, Y = gaussian((3, 400, 1, 2, 2)), gaussian((3, 400, 2, 2), 1)


def condition(h):
    values = np.linalg.svd(h, compute_uv=False) ** 2 + NOISE
    return np.sqrt(values.sum(-1) * (1 / values).sum(-1)) / 2


def test_each_vector_gets_the_llrs_of_the_detector_that_its_channel_calls_for():
    y, h = Y[0, :200], H[0, :200]
    found = Switching(1, threshold=1.4)(y, h, NOISE)
    hard = condition(h)[..., None] > 1.4
    assert 50 < hard.sum() < 150

    # With two streams the search is exact max-log.
    x = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
    metric = (abs(y[..., None] - h @ x) ** 2).sum(-2)[..., None, :] / NOISE
    exact = np.where(x < 0, metric, np.inf).min(-1) - np.where(x > 0, metric, np.inf).min(-1)
    error = np.linalg.inv(h.conj().mT @ h + NOISE * np.eye(2))
    linear = 4 * (error @ h.conj().mT @ y[..., None])[..., 0] / error.diagonal(0, -2, -1) / NOISE
    np.testing.assert_allclose(found.llr, np.where(hard, exact, linear.real), rtol=1e-4, atol=1e-3)
    np.testing.assert_array_equal(found.bits, found.llr < 0)
    assert (np.where(hard, 0, found.alpha) == 0).all()
    assert (np.where(hard, found.alpha, 1) > 0).all()


@pytest.fixture
def calls(monkeypatch):
    """Replace both detectors by ones that multiply y by their mark, and count their vectors."""
    counts = {}

    def spy(mark, bits_per_symbol):
        def count(size):
            counts[mark] = counts.get(mark, 0) + size

        def detector(y, h, noise):
            jax.debug.callback(functools.partial(count, y.size // 2))
            work = dict.fromkeys(("nodes", "operations", "preparation"), jnp.zeros(y.shape[:-1]))
            return Detection(mark * y.real, jnp.zeros(y.shape, jnp.uint8), y, **work)

        return detector

    monkeypatch.setitem(switching._SEARCHES, "soft", functools.partial(spy, 2))
    monkeypatch.setattr(switching, "LMMSE", functools.partial(spy, 3))
    return counts


def test_under_vmap_the_search_sees_only_hard_channels_whatever_the_batch(calls):
    detect = jax.jit(jax.vmap(lambda y, h: Switching(1, 2.01, "soft")(y, h, NOISE).llr))
    for h in (H, H[::-1], 0 * H + np.eye(2), 0 * H + 1):
        calls.clear()
        hard = condition(h) > 2.01
        np.testing.assert_allclose(detect(Y, h), np.where(hard[..., None], 2, 3) * Y.real, 1e-6)
        jax.effects_barrier()
        for mark, channels in ((2, hard.sum()), (3, (~hard).sum())):
            assert 0 <= calls.get(mark, 0) - 2 * channels <= (2 * 256 if channels else 0)


def test_gradients_follow_the_chosen_detector(calls):
    gradient = jax.grad(lambda y: Switching(1, 1.51, "soft")(y, H[0], NOISE).llr.sum())(Y[0].real)
    assert (gradient == np.where(condition(H[0]) > 1.51, 2, 3)[..., None]).all()


def test_bad_options_are_named():
    with pytest.raises(ValueError, match=r"threshold=0\.5"):
        Switching(4, 0.5)
    with pytest.raises(ValueError, match="paper, sorted, soft"):
        Switching(4, search="mpmht")
