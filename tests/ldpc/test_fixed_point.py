import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles.belief_propagation import fixed_point_steps, noisy_llr, payload

import ldpc

CODE = ldpc.qc_code([[0, 1, 3, 2, 0, -1], [2, -1, 0, 4, -1, 0], [4, 3, -1, 1, 0, 0]], 5)
LLR = noisy_llr(np.zeros((12, CODE.n)), 0.8)


def fixed(llr, iterations=3, **options):
    return ldpc.decode(CODE, llr, iterations, "fixed-min-sum", early_stop=False, **options)


def star(llr, **options):
    return ldpc.decode(CODE, llr, 3, "fixed-min-star", early_stop=False, **options)


@pytest.mark.parametrize("backend", ["jax", "auto"])
def test_matches_plain_integers(backend):
    out = fixed(3 * LLR, backend=backend)
    *_, steps = fixed_point_steps(CODE, 3 * LLR, 3)
    assert abs(steps).max() == 127
    np.testing.assert_array_equal(out.sent_llr, steps / 4)
    np.testing.assert_array_equal(out.extrinsic, (steps - np.rint(12 * LLR).clip(-31, 31)) / 4)


@pytest.mark.parametrize("backend", ["jax", "auto"])
def test_min_star_matches_plain_integers_with_a_table_for_each_mapped_step(backend):
    def run(step):
        return star(3 * LLR, backend=backend, fixed_point=ldpc.FixedPoint(step, 7)).sent_llr

    steps = np.float32([0.17, 0.5, 0.13, 0])
    *found, broken = jax.vmap(run)(steps)
    assert np.isnan(broken).all()
    for step, got in zip(steps, found, strict=False):
        *_, expected = fixed_point_steps(CODE, 3 * LLR, 3, step, (7, 7, 8), None)
        np.testing.assert_array_equal(got, np.float32(expected) * step)


@pytest.mark.parametrize(
    ("stated", "step", "bits"),
    [
        (None, 0.23, (6, 7, 8)),
        (ldpc.FixedPoint(0.5), 0.5, (6, 7, 8)),
        (ldpc.FixedPoint(input_bits=5), 0.23, (5, 7, 8)),
    ],
)
def test_min_star_takes_its_own_default_for_all_that_is_not_stated(stated, step, bits):
    *_, expected = fixed_point_steps(CODE, 3 * LLR, 3, step, bits, None)
    found = star(3 * LLR, fixed_point=stated).sent_llr
    np.testing.assert_array_equal(found, np.float32(expected) * np.float32(step))


@pytest.mark.parametrize("rule", ["fixed-min-sum", "fixed-min-star"])
def test_confidently_wrong_inputs_leave_no_floor(rule):
    code, random = ldpc.nr_code(1152, 2304), np.random.default_rng(0)
    bits = payload(code, 1024)
    signs = 1 - 2.0 * np.asarray(ldpc.encode(code, bits))
    llr = 20 * signs * np.where(random.random(signs.shape) < 0.04, -1, 1)
    assert (ldpc.decode(code, llr, rule=rule).bits == bits).all()


def test_min_star_tells_the_weakest_bit_what_sum_product_does():
    code, llr = ldpc.matrix_code(np.ones((1, 4), int)), noisy_llr(np.zeros((500, 4)), 1.2)
    exact, got = (ldpc.decode(code, llr, 1, x).extrinsic for x in ("spa", "fixed-min-star"))
    weakest = np.arange(500), abs(llr).argmin(1)
    assert abs(got - exact)[weakest].mean() < 0.23 / 2


@pytest.mark.slow
def test_min_star_has_nearly_the_gradient_of_sum_product():
    def gradient(rule, llr):
        return jax.grad(lambda x: ldpc.decode(CODE, x, 1, rule).extrinsic.sum())(llr)

    llr = LLR.copy()
    llr[0, 0] = np.nan
    got, exact = gradient("fixed-min-star", llr), gradient("sum-product", llr)
    assert np.isfinite(got).all()
    assert np.corrcoef(got[1:].ravel(), exact[1:].ravel())[0, 1] > 0.9
    assert not got[abs(llr) > 31 * 0.23].any()


@pytest.mark.parametrize("rule", ["fixed-min-sum", "fixed-min-star"])
def test_saturation_does_not_wear_a_confident_codeword_down(rule):
    code = ldpc.nr_code(200, 400)
    bits = payload(code, 64)
    llr = 6 * noisy_llr(ldpc.encode(code, bits), 0.55)
    out = ldpc.decode(code, llr, 40, rule, early_stop=False)
    assert (out.bits == bits).all()
    assert out.converged.all()


@pytest.mark.slow
def test_the_gradient_is_that_of_the_unrounded_decoder_at_the_rounded_input():
    def gradients(run, llr):
        return jax.jit(jax.grad(lambda x, offset: run(x, offset).llr.sum(), (0, 1)))(llr, 0.5)

    def rounding(llr, offset):
        return fixed(llr, 2, offset=offset, fixed_point=ldpc.FixedPoint(0.25, 6, 9, 12))

    def floating(llr, offset):
        return ldpc.decode(CODE, llr, 2, "offset-min-sum", early_stop=False, offset=offset)

    by_llr, by_offset = gradients(rounding, LLR)
    expected = gradients(floating, np.rint(4 * LLR).clip(-31, 31) / 4)
    assert (abs(LLR) > 7.75).any()
    np.testing.assert_allclose(by_llr, np.where(abs(LLR) > 7.75, 0, expected[0]), atol=1e-5)
    np.testing.assert_allclose(by_offset, expected[1], rtol=1e-5)


def test_the_step_can_be_mapped_and_gives_nan_out_of_range():
    steps = jnp.array([0.5, 0.0, -1.0, 1.0])
    out = jax.vmap(lambda step: fixed(LLR, fixed_point=ldpc.FixedPoint(step)))(steps)
    *_, expected = fixed_point_steps(CODE, LLR, 3, 0.5)
    np.testing.assert_array_equal(out.sent_llr[0], expected / 2)
    assert np.isnan(out.llr[1:]).all()
    assert not out.converged[1:].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ldpc.FixedPoint(0), "step=0"),
        (lambda: ldpc.FixedPoint(message_bits=8), "message_bits=8.*2 to 7.*posterior_bits"),
        (lambda: ldpc.FixedPoint(input_bits=9), "input_bits=9"),
        (lambda: ldpc.FixedPoint(posterior_bits=17), "posterior_bits=17"),
        (lambda: fixed(LLR, fixed_point=0.25), "FixedPoint"),
        (lambda: star(LLR, offset=0.5), "no effect"),
        (lambda: star(LLR, fixed_point=ldpc.FixedPoint(0.05)), "step=0.05.*from 0.125"),
        (lambda: fixed(LLR, fixed_point=ldpc.FixedPoint(1)), "offset=0.5 rounds to 0.*offset=1"),
        (lambda: fixed(LLR, offset=0.1), "offset=0.1 rounds to 0 steps of 0.25"),
        (lambda: fixed(LLR, schedule="flooding"), "layered"),
        (lambda: ldpc.decode(CODE, LLR, fixed_point=ldpc.FixedPoint()), "no effect.*fixed-min-sum"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
