import functools

import jax
import numpy as np
import pytest

from ldpc.runtime.backend import use_backend
from mpmht_jax.signals.draws import complex_normal

KEYS = np.random.default_rng(0).integers(0, 2**32, (37, 2), np.uint32)
LONGEST = 9001


def draw(keys, count):
    return jax.vmap(lambda key: complex_normal(key, (count,)))(keys)


@functools.cache
def defined():
    with use_backend("jax"):
        return jax.device_get(draw(KEYS, LONGEST))


@pytest.mark.memory
@pytest.mark.parametrize(("keys", "count"), [(0, 5), (3, 0), (1, 1), (37, 333), (3, LONGEST)])
def test_kernels_draw_what_the_reference_draws(instructions, keys, count):
    # A longer draw only appends values.
    np.testing.assert_allclose(draw(KEYS[:keys], count), defined()[:keys, :count], rtol=1e-6)
