"""The multi-pivot detectors' JAX rules, against the derivative that JAX takes by itself."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from oracles.derivatives import assert_gradient_matches_differences
from oracles.plain_gradients import assert_close, draw, gradients, own_llr, plain_llr, single

import mpmht_jax as mj
from ldpc.runtime.backend import use_backend
from ldpc.runtime.layout import use_layout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detector", "receive", "prior"),
    [(mj.MPMHT((2, 1), "sorted"), 1, False), (mj.SoftMPMHT(2), 3, True)],
    ids=["hard, wide", "soft, tall"],
)
def test_the_rules_give_the_plain_derivative(detector, receive, prior):
    arguments = draw(detector, receive, 2, prior, shape=(8, 2))
    with jax.enable_x64():
        own, plain = (jax.jit(partial(gradients, f, detector)) for f in (own_llr, plain_llr))
        assert_close(own(*arguments), plain(*arguments), 1e-9)


def test_under_a_derivative_every_field_keeps_its_value():
    detector = mj.MPMHT(2)
    y, h, noise = single(draw(detector, 2, 2))
    with use_backend("jax"):
        found, change = jax.jvp(lambda y: detector(y, h, noise), (y,), (y,))
    wanted = detector(y, h, noise)
    for got, want in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(got, want, 1e-4, 1e-4)
    assert change.llr.all()
    assert not change.alpha.any()


@pytest.mark.slow
def test_second_derivatives_hold_across_tiles():
    """JAX may drop a custom rule inside the loop over tiles."""
    detector = mj.SoftMPMHT(1)
    y, h, noise = draw(detector, 2, 2, snr_db=3, shape=(detector.tile(2) + 1, 1))

    def gradient(h):
        return gradients(own_llr, detector, y, h, noise)[1]

    with jax.enable_x64():
        both, direction = jax.jit(lambda h, dh: jax.jvp(gradient, (h,), (dh,))), h[::-1]
        above, below = (both(h + step * direction, direction)[0] for step in (1e-6, -1e-6))
        assert_close(both(h, direction)[1], (above - below) / 2e-6, 1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda *x: mj.MPMHT(2, combine="log-sum")(*x).llr,
        lambda *x: mj.MPMHT(2, pivots=1)(*x).llr,
        lambda *x: mj.MPMHT(2)(*x, by_order=True).order_costs.clip(max=1e3),
        lambda *x: mj.SoftMPMHT(2, pivots=1)(*x).llr,
    ],
    ids=["log-sum", "one pivot", "by order", "soft, one pivot"],
)
@pytest.mark.slow
def test_options_without_rules_keep_their_derivatives(call):
    arguments = draw(mj.MPMHT(2), 2, 2, snr_db=3, shape=(4, 1))
    with jax.enable_x64():
        assert_gradient_matches_differences(lambda *x: jnp.sin(0.1 * call(*x)).sum(), *arguments)


@pytest.mark.newest
@pytest.mark.parametrize("backend", ["auto", pytest.param("jax", marks=pytest.mark.slow)])
def test_gradients_keep_their_types_under_shard_map_and_strict_promotion(backend):
    mesh = Mesh(np.array(jax.devices()[:1]).reshape(1, 1), ("a", "b"))
    detector, whole = mj.SoftMPMHT((2, 1), backend=backend), PartitionSpec()
    specs = PartitionSpec("a"), PartitionSpec(None, "b"), whole, whole
    y, h, noise, prior = single(draw(detector, 2, 2, True, shape=(1, 1)))
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        mapped = jax.shard_map(
            partial(own_llr, detector), mesh=mesh, in_specs=specs, out_specs=PartitionSpec("a", "b")
        )
        found = jax.eval_shape(jax.grad(lambda *x: mapped(*x).sum(), range(4)), y, h, noise, prior)
    assert [x.dtype for x in found] == [x.dtype for x in (y, h, noise, prior)]


@pytest.mark.slow
def test_a_gradient_adds_little_arithmetic_on_an_accelerator():
    """JAX's own derivative takes about twice the arithmetic of the value."""
    detector = mj.MPMHT(6)

    def value(*arguments):
        return own_llr(detector, *arguments)

    def both(*arguments):
        llr, pull_back = jax.vjp(value, *arguments)
        return llr, pull_back(llr)

    arguments = single(draw(detector, 2, 2, shape=(1024, 1)))
    with use_layout("accelerator"), use_backend("jax"):
        alone, more = (jax.jit(f).lower(*arguments).cost_analysis()["flops"] for f in (value, both))
    assert more < 1.3 * alone
