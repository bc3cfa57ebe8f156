import functools

import numpy as np
import pytest

import mpmht_jax as mj

pytestmark = pytest.mark.memory
CODE = mj.Turbo(48, 120)
RANDOM = np.random.default_rng(0)
LLR = np.float32(
    RANDOM.normal(2, 2, (19, CODE.n))
    * (1 - 2.0 * RANDOM.integers(0, 2, (19, 1)) * (RANDOM.random(CODE.n) < 0.1))
)
LLR[0], LLR[1, 3], LLR[2, :20] = 0, np.nan, np.inf
OPTIONS = {
    "log-map": {"early_stop": False},
    "max-log": {
        "factor": RANDOM.uniform(0.5, 1, (3, 2)),
        "state": np.float32(RANDOM.normal(size=(19, 48))),
    },
}


@functools.cache
def decoded(rule, backend=None, _=None):
    return CODE.decode(LLR, 3, rule, backend=backend, **OPTIONS[rule])


@pytest.mark.parametrize("rule", OPTIONS)
def test_the_kernel_agrees_with_the_reference(instructions, rule):
    found, wanted = decoded(rule, None, instructions), decoded(rule, "jax")
    assert 0 < wanted.converged.sum() < 17
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(np.delete(a, 2, 0), np.delete(b, 2, 0), rtol=1e-4, atol=1e-3)
    assert (found.bits[2] == wanted.bits[2]).all()
