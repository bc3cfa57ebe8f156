"""The multi-pivot detectors' derivative kernels, against JAX's own derivative and an oracle."""

import functools
from functools import partial

import jax
import numpy as np
import pytest
from oracles.multi_pivot import candidates, list_detection, soft_llr
from oracles.plain_gradients import assert_close, draw, gradients, own_llr, plain_llr, single

import mpmht_jax as mj
from ldpc.runtime.backend import use_backend
from ldpc.runtime.kernels.library import use_instruction_set
from mpmht_jax.detectors.driver.inputs import Inputs
from mpmht_jax.detectors.multipivot.kernel import Search, reverse_kernel
from mpmht_jax.detectors.steps.trellis import fixed_orders

# The detector, its antennas and streams, and whether it has priors.
CASES = {
    "hard": (mj.MPMHT((10, 1, 8, 6), "bidirectional"), 9, 4, False),
    "soft": (mj.SoftMPMHT((4, 1, 2)), 2, 3, True),
    "window": (mj.SoftMPMHT((10, 1, 4), window=3), 3, 3, True),
}


def double(arguments):
    return [x.astype(np.result_type(x, np.float64)) for x in arguments]


PLAIN = jax.jit(partial(gradients, plain_llr, CASES["soft"][0]))


@functools.cache
def problem(snr_db):
    """Input, and JAX's own gradients in double precision."""
    y, h, noise, prior = draw(*CASES["soft"], snr_db)
    y, h, noise = y * 1e6, h * 1e6, noise * 1e12
    # Three channels are invalid, and two have priors of 0 and past their limit.
    noise[0], y[1, :, 0], h[2, 0, 0, 0] = -1, np.inf, np.nan
    prior[3], prior[4, :, 0] = 0, np.inf
    arguments = single([y, h, noise, prior])
    with jax.enable_x64(), use_instruction_set("baseline"):
        return arguments, jax.device_get(PLAIN(*double(arguments)))


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [0, 15, 35])
def test_the_reverse_kernel_gives_the_plain_derivative(instructions, snr_db):
    arguments, wanted = problem(snr_db)
    found = jax.jit(partial(gradients, own_llr, CASES["soft"][0]))(*arguments)
    assert_close(found, wanted, 2e-3)
    assert not any(x[:3].any() for x in found)


@pytest.mark.memory
@pytest.mark.parametrize("streams", range(1, 9))
@pytest.mark.parametrize("soft", [False, True])
def test_every_size_follows_differences_of_the_oracle(instructions, streams, soft):
    sizes = [(10,), (6, 6), (1,) * 3, (4,) * 4, (2,) * 5, (2, 4) * 3, (2,) * 7, (4,) * 8]
    sizes, orders = sizes[streams - 1], fixed_orders("cyclic", streams)
    y, h, noise = draw(mj.MPMHT(sizes), streams + 1, streams, shape=(2, 1))
    at, changes = (Inputs(y[i][None], h[i], noise[i]) for i in range(2))

    def oracle(step):
        y, h, noise = ((x + step * dx)[0] for x, dx in zip(at[:3], changes[:3], strict=True))
        if soft:
            return soft_llr(y[0], h, noise, sizes)
        return list_detection(y[0], h, noise, sizes, candidates(y[0], h, sizes, orders))[0]

    wanted = (oracle(1e-7) - oracle(-1e-7)) / 2e-7
    search, weights = Search(sizes, streams if soft else orders, soft), np.cos(range(sum(sizes)))
    at, changes = (Inputs(*single(x[:3])) for x in (at, changes))
    found = jax.jit(partial(reverse_kernel, search))(at, np.float32(weights)[None, None])
    total = sum((x * dx).real.sum() for x, dx in zip(found[:3], changes[:3], strict=True))
    assert abs(total - weights @ wanted) < 1e-3 * abs(wanted).max()


@pytest.mark.memory
@pytest.mark.parametrize("name", CASES)
def test_a_gradient_does_not_depend_on_its_place_in_the_batch(instructions, name):
    arguments = single(draw(*CASES[name], shape=(67, 3)))
    order = np.random.default_rng(0).permutation(67)

    @jax.jit
    def gradient(y, *rest):
        return jax.grad(lambda y: jax.numpy.tanh(own_llr(CASES[name][0], y, *rest) / 9).sum())(y)

    found = gradient(*arguments)
    assert abs(found).max() > 0.01
    np.testing.assert_array_equal(gradient(*(x[order] for x in arguments)), found[order])


@pytest.mark.parametrize("kind", [mj.MPMHT, mj.SoftMPMHT])
@pytest.mark.parametrize("window", [None, 2])
def test_degenerate_input_has_finite_gradients(instructions, kind, window):
    detector = kind(4, window=window)
    y, h, noise = draw(detector, 4, 4, shape=(96, 1))
    h[0::8], h[1::8, ..., 0], h[2::8, ..., 0], y[3::8] = 0, 0, h[2::8, ..., 1], 0
    h[4::8], y[5::8], h[6::8] = h[4::8, :, :1], 1e4 * y[5::8], np.eye(4)
    y[6::8], h[7::8] = 0, 1e-2 * h[7::8]
    noise[:32], noise[32:64] = 0, 1e-9
    found = gradients(own_llr, detector, *single([y, h, noise]))
    assert all(np.isfinite(x).all() for x in (*found, detector(y, h, noise).llr))
    assert not found[2][:32].any()


@pytest.mark.newest
@pytest.mark.parametrize("detector", [mj.MPMHT, mj.SoftMPMHT])
def test_first_derivatives_reach_the_kernels_that_the_detector_asks_for(instructions, detector):
    detector = detector(2, backend="kernel")
    y, h, noise = single(draw(detector, 2, 2))
    llr = jax.jit(lambda y: own_llr(detector, y, h[0], noise[0]))
    with use_backend("jax"):
        text = jax.jit(jax.vmap(jax.jacrev(lambda x: llr(x + 0j)))).lower(y.real).as_text()
    assert "multi_pivot_reverse" in text
    assert "stablehlo.while" not in text


@pytest.mark.slow
@pytest.mark.newest
def test_second_derivatives_go_on_from_the_kernels():
    detector = mj.MPMHT(2)
    y, h, noise = single(draw(detector, 2, 2, shape=(3, 1)))

    def curvature(llr):
        def loss(gain):
            return jax.numpy.tanh(0.05 * llr(detector, y, h * gain[:2], noise * gain[2])).sum()

        return jax.jit(jax.hessian(loss))(np.float32([1, 0.9, 1.1]))

    assert_close(curvature(own_llr), curvature(plain_llr), 1e-3)


def call(channels=3, held=2, search=Search((2, 2), 2), bits=4, **changes):  # noqa: B008
    y, h = (np.ones((channels, rows, 2), np.complex64) for rows in (held, 2))
    inputs = Inputs(y, h, np.ones(channels, np.float32))._replace(**changes)
    weights = np.ones((channels, held, bits), np.float32)
    return jax.device_get(jax.jit(partial(reverse_kernel, search))(inputs, weights))


@pytest.mark.memory
@pytest.mark.parametrize(("channels", "held"), [(0, 2), (3, 0)])
def test_an_empty_batch(instructions, channels, held):
    found = call(channels, held)
    assert found.y.shape == (channels, held, 2)
    assert not found.h.any()


@pytest.mark.memory
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"search": Search((2, 2), 1, True)}, "order for each stream"),
        ({"search": Search((2, 2), np.array([[0, 1], [1, 0]]), True)}, "sorted"),
        ({"search": Search((2, 2, 2), 2)}, "argument 3 has shape"),
        ({"bits": 3}, "argument 5 has shape"),
        ({"prior": np.ones((3, 2, 3), np.float32)}, "argument 5 has shape"),
    ],
)
def test_every_size_is_checked(instructions, changes, message):
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        call(**changes)
