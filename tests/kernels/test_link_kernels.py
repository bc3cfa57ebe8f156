"""The small kernels between the detector and the decoder, against NumPy."""

import jax
import numpy as np
import pytest

import mpmht_jax as mj
from mpmht_jax.signals.draws import fold_in
from mpmht_jax.signals.permutation import permute
from mpmht_jax.signals.superposition import superpose

pytestmark = pytest.mark.memory
RANDOM = np.random.default_rng(0)


def gaussian(*shape):
    return (RANDOM.normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


@pytest.mark.parametrize(("shape", "dtype"), [((0, 5), "f"), ((3, 50, 1001), "f"), ((7,), "B")])
def test_permute(instructions, shape, dtype):
    values, order = RANDOM.integers(0, 255, shape).astype(dtype), RANDOM.permutation(shape[-1])
    np.testing.assert_array_equal(jax.jit(lambda x: permute(x, order))(values), values[..., order])


def test_fold_in(instructions):
    keys, numbers = mj.frame_keys(0, 5), np.uint32([0, 1, 2**31, 2**32 - 3, 2**32 - 1])
    assert (jax.vmap(fold_in)(keys, numbers) == jax.vmap(jax.random.fold_in)(keys, numbers)).all()


@pytest.mark.parametrize("sizes", [(1,), (2, 10, 4), (6,) * 8])
@pytest.mark.slow
def test_superpose(instructions, sizes):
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
