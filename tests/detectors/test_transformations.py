"""Every detector in the accelerator's layout, under `shard_map`, and differentiated."""

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from oracles.brute_force import gaussian
from oracles.derivatives import assert_gradient_matches_differences

import mpmht_jax as mj
from ldpc.runtime.backend import use_backend
from ldpc.runtime.layout import use_layout

BITS = (4, 1)


def detect(detector, y, h, noise):
    return detector(y, h, noise).llr


def with_prior(detector, y, h, noise):
    return detector(y, h, noise, prior=np.linspace(-2, 2, 7, dtype=noise.dtype)).llr


def distance(_, y, h, noise):
    return mj.closest_vector(h, y, width=2).distance


# Compiling takes the time, so most have two streams. Switching holds LMMSE and the paper's search.
CASES = {
    "switching": (detect, mj.Switching(2, 1.3), 2),
    "log-sum": (detect, mj.MPMHT(BITS, combine="log-sum"), 2),
    "soft": (with_prior, mj.SoftMPMHT((4, 1, 2), pivots=2), 3),
    "ep": (detect, mj.EP(BITS, 3), 2),
    "k-best": (detect, mj.KBest(BITS, 6), 2),
    "sphere": (detect, mj.Sphere(BITS, 2.0), 2),
    "exhaustive": (detect, mj.Exhaustive(BITS, "log-sum"), 2),
    "lattice": (detect, mj.LatticeMPMHT(2, 2), 2),
    "closest vector": (distance, None, 2),
}


def cases(*names):
    names = names or CASES
    return pytest.mark.parametrize(
        ("call", "detector", "streams"), [CASES[n] for n in names], ids=names
    )


def draw(y_batch, h_batch, streams=2, real=np.float32):
    rng, dtype = np.random.default_rng(0), np.result_type(real, np.complex64)
    y, h = gaussian(rng, *y_batch, streams), gaussian(rng, *h_batch, streams, streams)
    return y.astype(dtype), h.astype(dtype), real(0.2)


@cases("switching", "log-sum", "soft", "ep", "k-best", "sphere", "lattice")
@pytest.mark.slow
def test_the_accelerators_layout_gives_the_same_values(call, detector, streams):
    arguments = draw((24, 2), (24, 1), streams)
    want = call(detector, *arguments)
    with use_layout("accelerator"), use_backend("jax"):
        got = call(detector, *arguments)
    np.testing.assert_allclose(got, want, rtol=1e-3, atol=1e-3)


def test_an_accelerators_tile_follows_the_memory_budget():
    detector, arguments = mj.LMMSE(4), draw((20_000,), (20_000,))
    with use_layout("accelerator", 64):
        assert detector.tile(2) > 20_000
    with use_layout("accelerator", 2):
        assert 1024 < detector.tile(2) < 20_000 // 4
        program = jax.jit(detect).lower(detector, *arguments).compile()
    # The input is also held in padded planes, and so is the result.
    assert program.memory_analysis().temp_size_in_bytes < (2 << 20) + 3 * arguments[1].nbytes
    got, want = program(detector, *arguments), detect(detector, *arguments)
    np.testing.assert_allclose(got, want, rtol=1e-3, atol=1e-3)


@cases()
@pytest.mark.newest
@pytest.mark.slow
def test_types_hold_under_shard_map_and_strict_promotion(call, detector, streams):
    """The samples vary along one axis, the channels along the other, and the options along none."""
    mesh = Mesh(np.array(jax.devices()[:1]).reshape(1, 1), ("a", "b"))
    specs = PartitionSpec(), PartitionSpec("a"), PartitionSpec(None, "b"), PartitionSpec()

    with jax.enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        mapped = jax.shard_map(call, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("a", "b"))
        with use_backend("jax"):
            found = jax.eval_shape(mapped, detector, *draw((5, 1), (1, 2), streams))
    assert found.dtype == np.float32


@cases("ep", "k-best", "sphere", "exhaustive", "lattice")
@pytest.mark.slow
def test_gradients_match_finite_differences(call, detector, streams):
    options, structure = jax.tree.flatten(detector)

    def loss(y, h, noise, *options):
        return jax.numpy.sin(0.3 * call(structure.unflatten(options), y, h, noise)).sum()

    with jax.enable_x64():
        y, h, noise = draw((6,), (6,), streams, np.float64)
        both = assert_gradient_matches_differences(loss, y, h, noise, *map(np.float64, options))
        h[0], h[1, :, 0], h[2, :, 0] = 0, 0, h[2, :, 1]
        for noise in np.float64([1e-9, 0]):
            gradients = both(y, h, noise, *map(np.float64, options))[1]
            assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_a_small_gradient_passes_through_exact_log_map():
    y, h, noise = draw((6,), (6,))
    gradient = jax.jit(
        jax.grad(lambda y, c: c * mj.Exhaustive(BITS, "log-sum")(y, h, noise).llr.sum())
    )
    np.testing.assert_allclose(1e12 * gradient(y, 1e-12), gradient(y, 1.0), rtol=1e-3)
