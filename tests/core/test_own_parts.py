"""Users' parts of every kind run, train and resume, and are never stale."""

import dataclasses
import math
import types

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import ldpc
import mpmht_jax as mj

LINK, KEYS = mj.Link(mj.Uncoded(32), 2, streams=2), mj.frame_keys(0, 32)
CODED = mj.Link(ldpc.nr_code(32, 64), 2, streams=2)
LMMSE = mj.LMMSE(2)
QUICK = {"loss": "cross-entropy", "steps": 10, "batch": 16, "validation_frames": 0}
SETTING = types.SimpleNamespace(sign=1.0, outage=0.0)


def errors(link=LINK, receiver=LMMSE, out=None, frames=32):
    return (
        mj.simulate(link, receiver, 10, min_errors=0, max_frames=frames, out=out).rows[0].bit_errors
    )


def helper(llr):
    return SETTING.sign * llr


def through_helper(y, h, noise):
    return helper(LMMSE(y, h, noise).llr)


class Gain(nnx.Module):
    def __init__(self, gain=1.0):
        self.gain, self.calls = nnx.Param(jnp.float32(gain)), nnx.Cache(jnp.float32(0))
        self.tied = self.gain

    def __call__(self, y, h, noise):
        self.calls[...] += 1
        llr = jax.nn.relu(self.calls[...]) * through_helper(y, h, noise)
        return mj.Detection(llr=llr * (self.gain[...] + self.tied[...]) / 2)


class LinenGain(nn.Module):
    @nn.compact
    def __call__(self, y, h, noise):
        return self.param("gain", nn.initializers.ones, ()) * through_helper(y, h, noise)


class Subclass(mj.LMMSE):
    def __call__(self, y, h, noise):
        return helper(super().__call__(y, h, noise).llr)


def times(gain, y, h, noise):
    return gain * through_helper(y, h, noise)


DETECTORS = {
    "function": lambda: through_helper,
    "nnx": Gain,
    "linen": lambda: LinenGain().bind({"params": {"gain": jnp.float32(1)}}),
    "unbound linen": LinenGain,
    "pytree": lambda: jax.tree_util.Partial(times, jnp.float32(1)),
    "subclass": lambda: Subclass(2),
}


def each_kind(kinds):
    return pytest.mark.parametrize(
        "kind", [pytest.param(x, marks=[pytest.mark.slow] * (x != "nnx")) for x in kinds]
    )


@each_kind(DETECTORS)
@pytest.mark.filterwarnings("ignore:.*gets most bits wrong")
def test_a_changed_helper_counts_and_an_unchanged_one_compiles_nothing(
    kind, monkeypatch, compilations
):
    detector, right = DETECTORS[kind](), errors()
    assert errors(receiver=detector) == right
    compilations.clear()
    assert errors(receiver=detector) == right
    assert not compilations
    monkeypatch.setattr(SETTING, "sign", -1.0)
    assert errors(receiver=detector) == 32 * 32 - right


@pytest.mark.slow
def test_no_public_call_is_stale(monkeypatch):
    def channel(key, shape):
        return helper(mj.Rayleigh()(key, shape))

    link, frame = dataclasses.replace(LINK, channel=channel), mj.transmit(KEYS, LINK, 10)
    calls = [
        lambda: mj.transmit(KEYS, link, 10).h,
        lambda: mj.receive(frame, LINK, through_helper).llr[0],
        lambda: mj.run_frame(KEYS, LINK, through_helper, 10).bit_errors - 16,
        lambda: mj.link_loss(KEYS, LINK, through_helper, 10, "cross-entropy") - 1,
        lambda: mj.diagnose(LINK, through_helper, 10, 32)[0].information.as_given,
    ]
    before = [np.real(call()) for call in calls]
    monkeypatch.setattr(SETTING, "sign", -1.0)
    for call, old in zip(calls, before, strict=True):
        assert (np.sign(np.real(call())) == -np.sign(old)).mean() > 0.9


@pytest.mark.newest
def test_a_bare_gradient_sees_new_weights_and_new_rules_but_compiles_once(compilations):
    def gradient(detector):
        def loss(r):
            return mj.link_loss(KEYS, CODED, r, 10, "cross-entropy").mean()

        return jax.tree.leaves(jax.grad(loss)(mj.Receiver(detector)))

    low, other = gradient(Gain(0.2))[1], Gain(5.0)
    compilations.clear()
    assert float(low) < 0 < float(gradient(other)[1])
    assert not compilations

    def with_rule(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda change, *_: factor * change)
        return jax.tree_util.Partial(lambda g, *x: times(same(g), *x), 0.2)

    assert gradient(with_rule(3))[0] == pytest.approx(3 * gradient(with_rule(1))[0])


def test_a_released_subclass_keeps_its_python_numbers():
    class Half(mj.Keyhole):
        def __call__(self, key, shape):
            return math.sqrt(self.collapse) * super().__call__(key, shape)

    half, whole = (dataclasses.replace(LINK, channel=kind(0.25)) for kind in (Half, mj.Keyhole))
    np.testing.assert_allclose(
        2 * mj.transmit(KEYS, half, 0).h, mj.transmit(KEYS, whole, 0).h, 1e-5
    )


@dataclasses.dataclass
class Site:
    name: str

    def __call__(self, key, shape):
        dark = jax.random.uniform(key) < SETTING.outage
        return jnp.where(dark, 0, mj.Keyhole(float(self.name == "tunnel"))(key, shape))


def test_a_folder_refuses_what_behaves_differently_however_rarely(tmp_path, monkeypatch):
    link, net = dataclasses.replace(LINK, channel=Site("open")), Gain()
    errors(link, net, tmp_path)
    with pytest.raises(ValueError, match="channel is open there and tunnel here"):
        errors(dataclasses.replace(LINK, channel=Site("tunnel")), net, tmp_path)
    with pytest.raises(ValueError, match=r"detector.leaves"):
        errors(link, Gain(1.00001), tmp_path)
    for name, value in [("sign", 1.1), ("outage", 1e-7)]:
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="own code"):  # noqa: PT012
            patch.setattr(SETTING, name, value)
            errors(link, net, tmp_path)
    assert errors(link, net, tmp_path, 64) == errors(link, net, None, 64)


@pytest.mark.slow
def test_another_back_end_resumes_and_a_rewritten_function_does_not(tmp_path):
    def rewritten(y, h, noise):
        """The same LLRs, in other words."""
        return LMMSE(2 * y, 2 * h, 4 * noise).llr

    rivals = [mj.MPMHT(2), mj.Receiver(mj.SoftMPMHT(2), mj.ExponentialScaling(), passes=2)]
    mj.simulate(CODED, [through_helper, *rivals], 5, max_frames=32, out=tmp_path)
    more = {"max_frames": 64, "out": tmp_path, "backend": "jax"}
    assert mj.simulate(CODED, [through_helper, *rivals], 5, **more).rows[0].frames == 64
    rewritten.__name__ = through_helper.__name__
    with pytest.raises(ValueError, match="your own code computes something else"):
        mj.simulate(CODED, [rewritten, *rivals], 5, **more)


def test_runs_of_different_helpers_do_not_merge(monkeypatch):
    first = mj.simulate(LINK, through_helper, 10, max_frames=32)
    monkeypatch.setattr(SETTING, "sign", 0.5)
    with pytest.raises(ValueError, match="own code"):
        mj.merge_runs([first, mj.simulate(LINK, through_helper, 10, max_frames=32, seed=1)])


@each_kind(["nnx", "linen", "pytree"])
@pytest.mark.newest
def test_a_detector_trains_saves_and_loads(kind, tmp_path, monkeypatch):
    detector, out = DETECTORS[kind](), tmp_path / "parts.json"
    monkeypatch.setattr(SETTING, "sign", 4.0)
    trained = mj.train(LINK, detector, 5, learn="detector", out=out, **QUICK | {"steps": 30})
    (gain,) = trained.values.values()
    assert gain == pytest.approx(0.25, abs=0.05)
    assert jax.tree.leaves(mj.Receiver(detector))[-1] == 1
    loaded = mj.load_parts(out, LINK, DETECTORS[kind]())
    assert jax.tree.leaves(loaded.receiver)[-1] == gain
    monkeypatch.setattr(SETTING, "sign", 3.0)
    with pytest.raises(ValueError, match="different training"):
        mj.train(LINK, detector, 5, learn="detector", out=out, **QUICK | {"steps": 30})


@pytest.mark.slow
def test_with_no_choice_any_scaling_with_weights_is_learned(tmp_path):
    class Shrink(nnx.Module):
        def __init__(self):
            self.gain = nnx.Param(jnp.float32(3))

        def __call__(self, llr, alpha, context):
            return self.gain[...] * llr + 0 * context.log_condition

    trained = mj.train(CODED, mj.Receiver(LMMSE, Shrink()), 5, out=tmp_path / "s.json", **QUICK)
    loaded = mj.load_scaling(tmp_path / "s.json", Shrink())
    assert jax.tree.leaves(loaded.weights) == jax.tree.leaves(trained.weights) < [2.5]
    (gain,), frame = jax.tree.leaves(loaded.weights), mj.transmit(KEYS, CODED, 5)
    scaled, plain = (mj.receive(frame, CODED, mj.Receiver(LMMSE, s)).llr[0] for s in (loaded, None))
    np.testing.assert_allclose(scaled, gain * plain, rtol=1e-5)
    counts = [
        mj.simulate(CODED, mj.Receiver(LMMSE, s), 2, max_frames=32, out=out).rows[0].bit_errors
        for s, out in ((loaded, tmp_path / "run"), (mj.ConstantScaling(gain), None))
    ]
    assert counts[0] == counts[1] > 0


@pytest.mark.slow
def test_chosen_parts_train_together_and_stay_in_range(tmp_path):
    def precoder(weights, h, streams):
        return weights

    channel = mj.Precoded(jax.tree_util.Partial(precoder, jnp.ones((2, 2)) + 0.3j * jnp.eye(2)))
    link = dataclasses.replace(CODED, channel=channel)
    decoder = mj.Decoder(2, "offset-min-sum")
    receiver = mj.Receiver(LMMSE, mj.ConstantScaling(0.2), decoder=decoder, name="mine")
    options = {"learn": ["precoder", "decoder", "scaling"], "steps": 12, "batch": 16}
    options["learning_rate"] = 0.15
    trained = mj.train(link, receiver, 7, validation_frames=0, out=tmp_path / "a.json", **options)
    assert trained.values.keys() == {"decoder.offset", "scaling.factor"}
    assert 0 <= trained.receiver.decoder.offset < 0.3
    loaded = mj.load_parts(tmp_path / "a.json", link, receiver)
    assert loaded.receiver.name == "mine"
    assert errors(loaded.link, loaded.receiver) < errors(link, receiver) / 10
    assert mj.plot_training(trained).legends
    with pytest.raises(ValueError, match=r"'detector', which has no weights.*users.0.power_db"):
        mj.train(link, receiver, 7, learn="detector")


@pytest.mark.slow
def test_another_schedule_is_another_training(tmp_path):
    def train(optimizer):
        receiver = mj.Receiver(LMMSE, mj.ConstantScaling())
        mj.train(CODED, receiver, 5, optimizer=optimizer, out=tmp_path / "c.json", **QUICK)

    for _ in range(2):
        train(optax.sgd(optax.piecewise_constant_schedule(0.1, {5: 0.5})))
    for other in (optax.piecewise_constant_schedule(0.1, {6: 0.5}), 0.1):
        with pytest.raises(ValueError, match="holds a different training"):
            train(optax.sgd(other))


class Repetition:
    k, n = 16, 48

    def encode(self, bits):
        return jnp.repeat(bits, 3, axis=-1)

    def decode(self, llr):
        return llr.reshape(*llr.shape[:-1], 16, 3).sum(-1)


def test_an_own_code_has_the_rate_of_its_closed_form():
    link = mj.Link(Repetition(), 1, channel=mj.AWGN())
    (row,) = mj.simulate(link, mj.ZF(1), -3, min_errors=0, max_frames=2048).rows
    assert row.ber_low < math.erfc(10 ** (row.ebn0_db / 20)) / 2 < row.ber_high
    assert "Repetition:16:48" in str(link)
    with pytest.raises(ValueError, match="iterations=3 has no effect"):
        errors(link, mj.Receiver(mj.ZF(1), decoder=mj.Decoder(3)))
    with pytest.raises(ValueError, match="extrinsic"):
        errors(link, mj.Receiver(mj.SoftMPMHT(1), passes=2))


def test_an_own_decoder_runs_and_its_nan_is_invalid():
    def decoder(code, llr):
        return ldpc.decode(code, llr).llr * jnp.where(llr[..., :1] > 0, 1, jnp.nan)

    outcome = mj.run_frame(KEYS, CODED, [LMMSE, mj.Receiver(LMMSE, decoder=decoder)], 4)
    valid = np.asarray(~outcome.invalid[:, 1])
    assert 4 < valid.sum() < 28
    np.testing.assert_array_equal(*outcome.bit_errors[valid].swapaxes(0, 1))
