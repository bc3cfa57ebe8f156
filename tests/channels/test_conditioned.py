import jax
import numpy as np
import pytest
from oracles.baselines import gaussian
from scipy import stats

import mpmht_jax as mj
from mpmht_jax.channels.eigenvalues import _regimes, conditioned_eigenvalues

DRAWS = 8000


def discarding(receive, streams, minimum):
    """The singular values of those Rayleigh draws that meet the condition."""
    h = gaussian(np.random.default_rng(0), 80_000, receive, streams)
    values = np.linalg.svd(h, compute_uv=False)
    return values[values[:, 0] > minimum * values[:, -1]]


@pytest.mark.parametrize(
    ("rank", "longer", "minimum", "tilted"), [(3, 5, 5, True), (3, 3, 3, False)]
)
@pytest.mark.slow
def test_singular_values_follow_the_conditional_law(rank, longer, minimum, tilted):
    assert (minimum > _regimes(rank, longer).change) == tilted
    ours = np.sqrt(conditioned_eigenvalues(jax.random.key(0), DRAWS, rank, longer, minimum)).T
    theirs = discarding(longer, rank, minimum)
    assert len(theirs) > 3000
    for statistic in (lambda s: s[:, 0], lambda s: s[:, 1], lambda s: s[:, 0] / s[:, -1]):
        assert stats.ks_2samp(statistic(ours), statistic(theirs)).pvalue > 1e-3


def test_a_rare_event_keeps_the_norm_and_favours_no_direction():
    draw = jax.jit(mj.IllConditioned(), static_argnums=1)
    h = np.asarray(draw(jax.random.key(1), (DRAWS, 4, 3)), complex)
    condition = np.linalg.cond(h)
    assert condition.min() > 499.9
    # Far out, the condition number's tail falls as its power −2(Nr − Nt + 1).
    assert stats.kstest((500 / condition) ** 4, "uniform").pvalue > 1e-3
    assert stats.kstest((abs(h) ** 2).sum((1, 2)), stats.gamma(12).cdf).pvalue > 1e-3
    flat = h.reshape(DRAWS, -1)
    np.testing.assert_allclose(flat.conj().T @ flat / DRAWS, np.eye(12), atol=0.05)
    np.testing.assert_array_equal(draw(jax.random.key(1), (DRAWS, 4, 3)), h)


@pytest.mark.parametrize(
    ("minimum", "shape", "message"),
    [(0.5, (1, 2, 2), "minimum=0.5"), (9, (1, 4, 1), "4×1"), (4, (1, 64, 8), "raise it or lower")],
)
def test_impossible_requests_are_refused(minimum, shape, message):
    with pytest.raises(ValueError, match=message):
        mj.IllConditioned(minimum)(jax.random.key(0), shape)
