"""The mapper, the channel and the noise, against NumPy."""

import jax
import numpy as np
import pytest

import mpmht_jax as mj
from mpmht_jax.link.air import superpose

RANDOM = np.random.default_rng(0)


def gaussian(*shape):
    return (RANDOM.normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


@pytest.mark.parametrize("sizes", [(1,), (2, 10, 4), (6,) * 8])
@pytest.mark.slow
def test_superpose(sizes):
    frames, vectors, draws, held, antennas = 90, 31, 8, 4, 9
    bits = RANDOM.integers(0, 2, (frames, vectors, sum(sizes)), np.uint8)
    h, thermal = (
        gaussian(frames, draws, antennas, len(sizes)),
        gaussian(frames, draws, held, antennas),
    )
    sigma = np.float32(RANDOM.random(frames))
    x = np.asarray(mj.modulate(bits, sizes))[
        :, np.arange(draws * held).reshape(draws, held) % vectors
    ]
    wanted = np.einsum("fdrt,fdvt->fdvr", h, x) + sigma[:, None, None, None] * thermal
    found = jax.jit(jax.vmap(lambda *frame: superpose(sizes, *frame)))(bits, h, thermal, sigma)
    np.testing.assert_allclose(found, wanted, atol=1e-5)
