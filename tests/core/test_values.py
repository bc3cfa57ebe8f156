"""Our own parts are pytrees: their real options are traced, mapped and differentiated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from small_links import DETECTOR, LINK

import ldpc
import mpmht_jax as mj

CODE, KEYS = LINK.users[0].code, mj.frame_keys(1, 16)


def over(channel=None, **changes):
    return dataclasses.replace(LINK, channel=channel or LINK.channel, **changes), DETECTOR


def scaled(scaling):
    return LINK, mj.Receiver(DETECTOR, scaling)


def decoded(**settings):
    return LINK, mj.Receiver(DETECTOR, decoder=mj.Decoder(**settings))


# How to build a link and a receiver from a value; two values in range, and one outside.
OPTIONS = {
    "gamma": (lambda x: scaled(mj.ExponentialScaling(x)), 0.1, 3, -0.5),
    "beta": (lambda x: scaled(mj.ChainScaling([mj.LinearScaling(x), mj.ClipScaling()])), 0, 1, 1.5),
    "offset": (lambda x: decoded(rule="offset-min-sum", offset=x), 0, 2, -1),
    "power": (lambda x: over(users=[mj.User(CODE, 2, power_db=x), mj.User(CODE, 2)]), 0, -8, 101),
    "correlation": (lambda x: over(mj.Kronecker(rx=x)), 0, 1, -0.3),
    "minimum": (lambda x: over(mj.IllConditioned(x)), 1.5, 500, 0.5),
    "ageing": (lambda x: over(csi=mj.ImperfectCSI(correlation=x)), 1, 0.75, -0.9),
    "damping": (lambda x: (LINK, mj.EP(2, damping=x)), 0, 0.999, 1.2),
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.slow
def test_a_mapped_option_gives_the_counts_of_its_values(name, compilations):
    build, first, second, outside = OPTIONS[name]
    wanted = [mj.run_frame(KEYS, *build(first), 3.0).bit_errors]
    other = build(jnp.array(second))
    compilations.clear()
    wanted.append(mj.run_frame(KEYS, *other, 3.0).bit_errors)
    assert not compilations
    assert hash(other[0]) == hash(build(second)[0])

    values = jnp.array([first, second, outside, np.nan])
    found = jax.vmap(lambda x: mj.run_frame(KEYS, *build(x), 3.0))(values)
    assert (wanted[0] != wanted[1]).any()
    assert (np.stack(wanted) != found.bit_errors[:2]).sum() <= 1  # a frame on the edge
    assert found.invalid.mean((1, 2)).tolist() == [0, 0, 1, 1]
    assert (found.bit_errors[2:] == CODE.k).all()
    with pytest.raises(ValueError, match="is not allowed"):
        build(jnp.array(outside))


def test_a_value_that_an_optimiser_moved_out_of_range_is_refused():
    moved = jax.tree.map(lambda x: jnp.float32(x - 1), scaled(mj.ExponentialScaling(0.5))[1])
    for call in (lambda: mj.simulate(LINK, moved, 3), lambda: mj.link_loss(KEYS, LINK, moved, 3)):
        with pytest.raises(ValueError, match=r"gamma=-0.5 .* at least 0"):
            call()
    loss, gradient = jax.value_and_grad(
        lambda r: mj.link_loss(KEYS, LINK, r, 3, "cross-entropy")[0]
    )(moved)
    assert np.isnan([loss, gradient.scaling.gamma]).all()


def test_a_sweep_and_new_weights_compile_nothing(compilations):
    def run(beta, snrs):
        link = dataclasses.replace(LINK, channel=mj.Keyhole(beta))
        mj.simulate(
            link, mj.Receiver(DETECTOR, mj.LinearScaling(np.float32(beta))), snrs, max_frames=300
        )

    run(0.2, 1)
    compilations.clear()
    run(0.9, [-2, 0, 3.5])
    assert not compilations


@pytest.mark.slow
def test_gradients_in_every_kind_of_part_match_finite_differences():
    link = mj.Link(
        users=[mj.User(CODE, 2, power_db=-2), mj.User(CODE, 2)],
        channel=mj.Kronecker(rx=0.5, tx=0.3),
        csi=mj.ImperfectCSI(0.01, 4, 0.99),
        interference=mj.Interference(3),
    )
    decoder = mj.Decoder(3, "offset-min-sum", offset=0.3)
    receiver = mj.Receiver(mj.EP(2, 3), mj.ConstantScaling(0.8), decoder=decoder)
    with jax.enable_x64():
        start, rebuild = ravel_pytree((link, receiver))

        @jax.jit
        def loss(vector):
            return mj.link_loss(KEYS[:4], *rebuild(vector), 8.0).mean()

        gradients = [(loss(start + s) - loss(start - s)) / 2e-7 for s in 1e-7 * np.eye(len(start))]
        assert len(start) == 11
        assert np.abs(gradients).min() > 1e-5
        np.testing.assert_allclose(jax.grad(loss)(start), gradients, rtol=1e-4)


@pytest.mark.parametrize("r", [0.0, 0.6])
@pytest.mark.slow
def test_a_correlation_has_two_derivatives(r):
    def power(r):
        """E |h₀ + h₁ + h₂|² given the white draw, which the root of R alone decides."""
        return abs(mj.Kronecker(rx=r)(KEYS[0], (4, 3, 1)).sum()) ** 2

    with jax.enable_x64():
        f = [float(power(r + i * 1e-4)) for i in range(4)]
        first = (-3 * f[0] + 4 * f[1] - f[2]) / 2e-4
        second = (2 * f[0] - 5 * f[1] + 4 * f[2] - f[3]) / 1e-8
        assert jax.grad(power)(r) == pytest.approx(first, rel=1e-5)
        assert jax.hessian(power)(r) == pytest.approx(second, rel=1e-4)


def test_receive_is_the_stage_that_counts():
    users = [mj.User(CODE, 2), mj.User(mj.Uncoded(40), 2)]
    link, keys = mj.Link(users=users, coherence=5), KEYS.reshape(2, 8)
    frame = mj.transmit(keys, link, 4.0)
    got = mj.receive(frame, link, DETECTOR)
    wrong = np.stack([(b != p).sum(-1) for b, p in zip(got.bits, frame.payloads, strict=True)], -1)
    np.testing.assert_array_equal(
        wrong, mj.run_frame(keys, link, DETECTOR, 4.0).bit_errors[:, :, 0]
    )
    assert 0 < (wrong[..., 0] > 0).mean() < 1
    np.testing.assert_allclose(ldpc.decode(CODE, got.llr[0]).llr, got.posterior[0], atol=1e-4)
    with pytest.raises(ValueError, match="the link that sent"):
        mj.receive(frame, LINK, DETECTOR)


def test_the_loss_is_its_formula_on_what_receive_gives():
    receiver = mj.Receiver(DETECTOR, decoder=mj.Decoder(1))
    frame = mj.transmit(KEYS, LINK, 3.0)
    got = mj.receive(frame, LINK, receiver)
    doubt = np.logaddexp(0, (2.0 * frame.payloads[0] - 1) * got.posterior[0]).mean(-1)
    np.testing.assert_allclose(
        mj.link_loss(KEYS, LINK, receiver, 3), doubt / (doubt + 1 / 32), 1e-4
    )
    sent = 2.0 * ldpc.encode(CODE, frame.payloads[0]) - 1
    entropy = np.logaddexp(0, sent * got.llr[0]).mean(-1) / np.log(2)
    np.testing.assert_allclose(
        mj.link_loss(KEYS, LINK, receiver, 3, "cross-entropy"), entropy, 1e-4
    )
