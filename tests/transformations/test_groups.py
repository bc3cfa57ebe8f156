"""However frames are mapped, they go through the link a group at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_links import DETECTOR, LINK

import ldpc
import mpmht_jax as mj
from mpmht_jax.jobs import benchmark

LARGE, LMMSE = mj.Link.preset("4x4-16qam"), mj.LMMSE(2)
GAMMA = mj.Receiver(mj.MPMHT(4), mj.ExponentialScaling(), decoder=mj.Decoder(1))


def errors(key, snr_db=3.0, factor=1.0):
    receiver = mj.Receiver(LMMSE, mj.ConstantScaling(factor))
    return mj.run_frame(key, LINK, receiver, snr_db).bit_errors[..., 0, 0]


@pytest.mark.parametrize(
    "program",
    [
        jax.vmap(lambda key: mj.run_frame(key, LARGE, GAMMA, 12.0)),
        lambda keys: jax.vmap(lambda snr: mj.run_frame(keys, LARGE, GAMMA, snr))(jnp.arange(3.0)),
        lambda keys: jax.grad(
            lambda r: jax.vmap(lambda k: mj.link_loss(k, LARGE, r, 12.0))(keys).mean()
        )(GAMMA),
        jax.vmap(lambda key: jax.grad(lambda r: mj.link_loss(key, LARGE, r, 12.0))(GAMMA)),
        pytest.param(
            lambda keys: jax.vmap(jax.jacfwd(lambda x, k: mj.link_loss(k, LARGE, GAMMA, x).sum()))(
                jnp.full(125_000, 12.0), keys.reshape(-1, 8)
            ),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["vmap", "array", "gradient", "vmap of gradients", "vmap of forward mode"],
)
def test_a_million_frames_need_little_memory(program):
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), 10**6))
    assert jax.jit(program).lower(keys).compile().memory_analysis().temp_size_in_bytes < 300e6


@pytest.mark.newest
@pytest.mark.slow
def test_nested_maps_give_the_counts_of_map_frames():
    keys, snrs, factors = mj.frame_keys(3, 300), jnp.array([2.0, 5.0]), jnp.array([1, 0.25, 4])
    receivers = [mj.Receiver(LMMSE, mj.ConstantScaling(factor)) for factor in factors]
    wanted = np.stack(
        [mj.map_frames(LINK, receivers, snr, 300, seed=3).bit_errors[..., 0] for snr in snrs]
    )
    inner = jax.vmap(errors, (None, None, 0))
    found = jax.vmap(jax.vmap(inner, (0, None, None)), (None, 0, None))(keys, snrs, factors)
    # Rounding moves the count of a frame that the decoder never settles, but not its fate.
    np.testing.assert_array_equal(found > 0, wanted > 0)
    assert (found != wanted).mean() < 0.01 < (wanted[..., 0] != wanted[..., 1]).mean()
    assert (errors(keys.reshape(3, 100), 2.0).ravel() != wanted[0, :, 0]).sum() <= 1
    assert errors(keys[:0]).shape == (0,)


@pytest.mark.newest
@pytest.mark.slow
def test_a_gradient_over_several_groups_is_the_mean_of_its_parts():
    keys = mj.frame_keys(0, 80)

    def gradient(losses):
        return float(
            jax.grad(lambda factor: losses(mj.Receiver(LMMSE, mj.ConstantScaling(factor))).sum())(
                0.5
            )
        )

    def loss(key, receiver):
        return mj.link_loss(key, LINK, receiver, 3, "cross-entropy")

    parts = sum(gradient(lambda r, part=part: loss(part, r)) for part in keys.reshape(4, 20))
    assert gradient(lambda r: loss(keys, r)) == pytest.approx(parts, rel=1e-5)
    assert gradient(lambda r: jax.vmap(loss, (0, None))(keys, r)) == pytest.approx(parts, rel=1e-5)

    each = jax.vmap(jax.grad(lambda x, key: loss(key, mj.Receiver(LMMSE, mj.ConstantScaling(x)))))
    found = each(jnp.full(80, 0.5), keys)
    assert float(found.sum()) == pytest.approx(parts, rel=1e-5)
    assert float(found[60:].sum()) == pytest.approx(gradient(lambda r: loss(keys[60:], r)), 1e-5)


@pytest.mark.newest
@pytest.mark.slow
def test_a_mapped_derivative_can_be_transposed():
    def loss(snr_db):
        return mj.link_loss(mj.frame_keys(0, 2), LINK, DETECTOR, snr_db, "cross-entropy").sum()

    derivative, weights = jax.linearize(loss, 3.0)[1], jnp.array([1.0, -2.0])
    (found,) = jax.linear_transpose(jax.vmap(derivative), weights)(weights)
    np.testing.assert_allclose(found, derivative(1.0) * weights, 1e-4)


@pytest.mark.slow
def test_the_accelerators_layout_gives_the_same_counts():
    usual = mj.map_frames(LINK, DETECTOR, 3, 600).block_errors
    with ldpc.use_layout("accelerator", memory_mb=8):
        wide = mj.map_frames(LINK, DETECTOR, 3, 600, backend="jax").block_errors
    assert (usual != wide).sum() <= 1 < usual.sum()
    with pytest.raises(ValueError, match=r"'gpu'.*accelerator"), ldpc.use_layout("gpu"):
        pass


@pytest.mark.newest
def test_a_recording_is_an_argument_of_the_program_and_needs_no_host():
    h = np.random.default_rng(0).normal(size=(2**19, 2, 2))
    link = mj.Link(mj.Uncoded(8), 2, 2, channel=mj.Recorded(h, axes="nrt", normalize="none"))
    program = jax.make_jaxpr(lambda keys: mj.transmit(keys, link, 0.0).h)(mj.frame_keys(0, 2))
    assert "callback" not in str(program)
    assert h.size in [np.size(x) for x in program.consts]


def test_the_benchmark_compares_counts_and_times_every_stage(mpmht, monkeypatch):
    flags = [
        "benchmark",
        "--streams=2",
        "--modulation=qpsk",
        "--code=nr:64:128",
        "--snr=3",
        "--frames=64",
    ]
    output = mpmht(*flags, "--seconds=0")
    failed = mj.map_frames(LINK, DETECTOR, 3, 64).block_errors.sum()
    assert f"Of 64 blocks at 3 dB, {failed} fail on the CPU" in output
    assert all(
        stage in output for stage in ("transmit", "detect", "decode", "gradient", "simulate")
    )

    snrs = iter([3.0, 6.0])
    monkeypatch.setattr(benchmark, "run_frame", lambda *x: mj.run_frame(*x[:3], next(snrs)))
    assert "do not use this device" in mpmht(*flags, fails=True)
