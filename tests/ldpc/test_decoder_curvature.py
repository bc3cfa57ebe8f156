"""Second derivatives of the decoder, in every order of the two modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from oracles.belief_propagation import posteriors

import ldpc
from ldpc.runtime.fusion import materialized

CODE = ldpc.qc_code([[0, 1, 2, 2, -1], [2, 0, 1, 0, 0]], 3, punctured=[1])
RANDOM = np.random.default_rng(1)
GENERIC = RANDOM.normal(1, 1.5, CODE.n)
# The last of each row moves the factor or the offset.
DIRECTIONS = RANDOM.normal(size=(2, CODE.n + 1))
WEIGHTS = RANDOM.normal(size=CODE.k)
CORRECTIONS = {"normalized-min-sum": "factor", "offset-min-sum": "offset"}
MODES = {
    "forward over reverse": lambda f: jax.jacfwd(jax.jacrev(f)),
    "reverse over reverse": lambda f: jax.jacrev(jax.jacrev(f)),
    "forward over forward": lambda f: jax.jacfwd(jax.jacfwd(f)),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(f)),
}


def textbook_hessian(llr, iterations, rule, schedule, step):
    def loss(t):
        x = np.append(llr, 0.6) + t @ DIRECTIONS
        out = posteriors(CODE, x[None, :-1], iterations, rule, schedule, x[-1])
        return np.sin(out[0, CODE.info_positions]) @ WEIGHTS

    def entry(a, b):
        return (loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b)) / (4 * step**2)

    return [[entry(a, b) for a in step * np.eye(2)] for b in step * np.eye(2)]


def check(rule, schedule, early_stop, mode, dtype, layout):
    def decode(t, llr):
        x = jnp.append(llr, dtype(0.6)) + t @ dtype(DIRECTIONS)
        options = {CORRECTIONS[rule]: x[-1]} if rule in CORRECTIONS else {}
        return ldpc.decode(CODE, x[:-1], 2, rule, schedule, early_stop, **options)

    def loss(t, llr):
        return jnp.sin(decode(t, llr).llr) @ dtype(WEIGHTS)

    cases = [GENERIC, abs(GENERIC)]  # The second stops early.
    if rule == "sum-product":  # It is smooth at zeros and ties, and for large inputs.
        cases += [np.arange(CODE.n) % 3 - 1.0, np.zeros(CODE.n), GENERIC + 9]
    with jax.enable_x64(dtype is np.float64), ldpc.use_layout(layout):
        hessian, origin = jax.jit(MODES[mode](loss)), np.zeros(2, dtype)
        for llr in cases:
            used = int(decode(origin, dtype(llr)).iterations)
            if early_stop and not llr[0]:
                continue  # The sign of a zero decides where it stops.
            expected = textbook_hessian(llr, used, rule, schedule, 2e-4)
            error = 1e-6 + np.abs(expected).max() * (1e-3 if dtype is np.float32 else 1e-5)
            np.testing.assert_allclose(hessian(origin, dtype(llr)), expected, atol=error)


@pytest.mark.parametrize(
    "case",
    [
        ("sum-product", "flooding", False, "forward over reverse", np.float32, "cpu"),
        ("sum-product", "layered", False, "reverse over reverse", np.float32, "cpu"),
        ("min-sum", "flooding", True, "reverse over reverse", np.float64, "cpu"),
        ("normalized-min-sum", "layered", True, "forward over forward", np.float32, "cpu"),
        ("offset-min-sum", "layered", True, "reverse over forward", np.float64, "accelerator"),
    ],
    ids=lambda case: ", ".join(case[:2]),
)
@pytest.mark.slow
def test_hessian_matches_the_textbook_decoder(case):
    check(*case)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.newest
def test_stored_has_second_derivatives_inside_a_loop(mode):
    def fourth_power(x):
        return lax.scan(lambda y, _: (materialized(y * y), None), x, length=2)[0]

    assert jax.jit(MODES[mode](fourth_power))(2.0) == 48
