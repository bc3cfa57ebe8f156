"""The kernels of the decoder's first derivatives, against those of the reference."""

import functools

import jax
import numpy as np
import pytest
from oracles.belief_propagation import noisy_llr, payload

import ldpc

pytestmark = [pytest.mark.memory, pytest.mark.usefixtures("instructions")]

FRAMES = 19
CODES = {
    "repeated": ldpc.harq_code(*[ldpc.qc_code([[0, 1, 2, 2, -1], [2, 0, 1, 0, 0]], 3)] * 2),
    # Degrees 11 and 2, on both sides of those that the kernel unrolls.
    "extremes": ldpc.qc_code([[0, 1, 2] * 3 + [1, 1], [1, *[-1] * 9, 0]], 3),
    "punctured": ldpc.qc_code([[0, 1, 3, 2, 0, -1], [2, -1, 0, 4, 1, 0]], 5, punctured=[1]),
}
CORRECTIONS = {"normalized-min-sum": "factor", "offset-min-sum": "offset"}


def decoder(name, rule, early_stop, backend=None):
    def run(llr, correction):
        options = {CORRECTIONS[rule]: correction} if rule in CORRECTIONS else {}
        out = ldpc.decode(
            CODES[name], llr, 3, rule, "layered", early_stop, backend=backend, **options
        )
        return out.sent_llr

    return run


@functools.cache
def case(name, rule, early_stop):
    code, random = CODES[name], np.random.default_rng(0)
    llr = noisy_llr(
        ldpc.encode(code, payload(code, FRAMES)), np.geomspace(0.5, 1.5, FRAMES)[:, None]
    )
    llr[0] *= 10  # Beyond where sum-product is exact.
    llr[1, ::3], llr[2, 1], llr[3, 2], llr[4] = 0, np.nan, np.inf, np.sign(llr[4])
    inputs = (llr, np.float32(0.625))
    changes = (random.normal(size=llr.shape).astype("f4"), np.float32(0.7))
    run = decoder(name, rule, early_stop, "jax")
    return inputs, changes, jax.jit(functools.partial(jax.jvp, run))(inputs, changes)[1]


@pytest.mark.parametrize(
    "options",
    [
        ("punctured", "sum-product", True),
        ("extremes", "sum-product", False),
        ("repeated", "offset-min-sum", True),
        ("extremes", "normalized-min-sum", False),
    ],
    ids=str,
)
def test_forward_is_the_references_and_reverse_is_its_transpose(options):
    inputs, changes, expected = case(*options)
    weights = np.random.default_rng(1).normal(size=expected.shape).astype("f4")

    @jax.jit
    def both(inputs):
        run = decoder(*options)
        return jax.jvp(run, inputs, changes)[1], jax.vjp(run, *inputs)[1](weights)

    assert "decode_reverse" in both.lower(inputs).as_text()
    change, (by_llr, by_correction) = both(inputs)
    np.testing.assert_allclose(change, expected, rtol=1e-3, atol=1e-3)
    total = np.sum(by_llr * changes[0]) + by_correction * changes[1]
    np.testing.assert_allclose(
        total, np.sum(weights * expected), atol=1e-5 * np.linalg.norm(expected)
    )


def test_jacobians_agree_in_both_modes():
    run, (llr, offset) = (
        decoder("punctured", "sum-product", True),
        case("punctured", "sum-product", True)[0],
    )
    forward, reverse = (jax.jit(mode(run))(llr[9], offset) for mode in (jax.jacfwd, jax.jacrev))
    assert np.count_nonzero(forward) > forward.size // 4
    np.testing.assert_allclose(forward, reverse, atol=1e-5)
