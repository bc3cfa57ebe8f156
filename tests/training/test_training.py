import dataclasses

import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from small_links import DETECTOR, LINK

import ldpc
import mpmht_jax as mj
from mpmht_jax.receiver.receiver import ReceiverBank
from mpmht_jax.training import train as train_module
from mpmht_jax.training.choice import Choice
from mpmht_jax.training.gradient import loss_and_gradient, step_frames
from mpmht_jax.training.optimisation import Trainer
from mpmht_jax.training.settings import Settings
from mpmht_jax.training.setups import Setup
from mpmht_jax.training.train import train_together

GAMMA = mj.Receiver(DETECTOR, mj.ExponentialScaling(2.0))
CHEAP = {"loss": "cross-entropy", "steps": 8, "validation_frames": 200}


@pytest.mark.parametrize(
    "modules",
    [
        [mj.LinearScaling(), mj.ChainScaling([mj.ExponentialScaling(), mj.ConditionScaling()])],
        [mj.NetworkScaling(2)],
    ],
    ids=["forward", "reverse"],
)
@pytest.mark.slow
def test_gradients_through_the_decoder_match_finite_differences(modules):
    with jax.enable_x64():
        receivers = [mj.Receiver(DETECTOR, m, decoder=mj.Decoder(3)) for m in modules]
        start, rebuild = ravel_pytree(jax.tree.map(lambda x: np.float64(x) + 0.1, receivers))

        choices = tuple(Choice.matching("scaling", LINK, r) for r in receivers)

        def evaluate(vector):
            parts = LINK, ReceiverBank.of(rebuild(vector)), choices
            return loss_and_gradient(
                step_frames(LINK, 0, 0, 8), *parts, (2.0, 4.0), "decoder", None
            )

        gradient = ravel_pytree(evaluate(start)[1])[0]
        steps = 1e-6 * np.eye(len(start))
        gradients = [(evaluate(start + s)[0] - evaluate(start - s)[0]).sum() / 2e-6 for s in steps]
        assert np.abs(gradient).max() > 1e-3
        np.testing.assert_allclose(gradient, gradients, rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_poor_starts_on_either_side_reach_the_optimum():
    """With over-confident LLRs, a loss taken after all 12 iterations sends the factor astray."""
    link, detector = mj.Link.preset("8x8-qpsk"), mj.MPMHT(2)
    starts = [mj.ExponentialScaling(0.01), mj.ExponentialScaling(3), mj.ConstantScaling(2.0)]
    receivers = [mj.Receiver(detector, start) for start in starts]
    settings = Settings(steps=40, batch=16, validation_frames=0)
    low, high, factor = train_together([Setup(link, receivers, 5)], settings)
    # A grid search finds no significant difference within these ranges.
    assert 0.9 < low.values["gamma"] < 1.3
    assert 0.9 < high.values["gamma"] < 1.3
    assert 0.5 < factor.values["factor"] < 0.65


def test_the_best_validation_step_is_kept():
    uphill = mj.train(LINK, GAMMA, (2, 6), optimizer=optax.scale(30.0), **CHEAP)
    errors = [record["block_errors"] for record in uphill.history["validation"]]
    assert errors[0] < min(errors[1:])
    assert (uphill.values, uphill.history["best_step"]) == ({"gamma": 2.0}, 0)


def test_an_interrupted_training_resumes_exactly(tmp_path, monkeypatch):
    whole, out, advance, steps = (
        mj.train(LINK, GAMMA, 3, **CHEAP),
        tmp_path / "g.json",
        Trainer.advance,
        [],
    )

    def failing_once(trainer):
        steps.append(trainer.step)
        if len(steps) == 6:
            raise KeyboardInterrupt
        advance(trainer)

    monkeypatch.setattr(train_module, "next_save", lambda began: 0)
    monkeypatch.setattr(Trainer, "advance", failing_once)
    with pytest.raises(KeyboardInterrupt):
        mj.train(LINK, GAMMA, 3, out=out, **CHEAP)
    with pytest.raises(ValueError, match=r"training.seed is 0 there and 1 here"):
        mj.train(LINK, GAMMA, 3, out=out, seed=1, **CHEAP)
    for _ in range(2):  # resumed, then found finished
        again = mj.train(LINK, GAMMA, 3, out=out, **CHEAP)
        assert (again.values, again.history) == (whole.values, whole.history)
    assert steps == [0, 1, 2, 3, 4, 5, 5, 6, 7]
    assert whole.values["gamma"] < 1.5
    assert not list(tmp_path.glob("*.partial"))


def test_a_different_training_needs_overwrite(tmp_path):
    out = tmp_path / "g.json"
    first = mj.train(LINK, GAMMA, 3, out=out, optimizer=optax.scale(-1.0), **CHEAP)
    with pytest.raises(ValueError, match=r"own code.*--overwrite"):
        mj.train(LINK, GAMMA, 3, out=out, optimizer=optax.scale(-2.0), **CHEAP)
    mj.train(LINK, GAMMA, 3, out=out, optimizer=optax.scale(-2.0), overwrite=True, **CHEAP)
    assert mj.load_scaling(out).values != first.values


def test_parameters_for_another_link_warn(recwarn):
    receiver = mj.Receiver(DETECTOR, mj.train(LINK, GAMMA, 3, **CHEAP))
    mj.simulate(LINK, receiver, 3, max_frames=1)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"link.rx is 2 there and 3 here"):
        mj.simulate(dataclasses.replace(LINK, rx=3), receiver, 3, max_frames=1)


def test_a_diverging_training_stops_with_a_reason():
    with pytest.raises(ValueError, match="not finite at step 1"):
        mj.train(LINK, GAMMA, 3, optimizer=optax.scale(np.nan), **CHEAP)


@pytest.mark.slow
def test_the_default_gradient_through_min_sum_shows_that_an_offset_is_too_small():
    link = mj.Link(ldpc.nr_code(96, 192), 2, streams=4)

    @jax.jit
    @jax.grad
    def slope(offset, keys):
        receiver = mj.Receiver(
            mj.MPMHT(2), decoder=mj.Decoder(rule="offset-min-sum", offset=offset)
        )
        return mj.link_loss(keys, link, receiver, 5.5).mean()

    slopes = [slope(0.1, keys) for keys in mj.frame_keys(0, 1280).reshape(20, 64)]
    assert np.mean(slopes) < -0.8 * np.std(slopes)
