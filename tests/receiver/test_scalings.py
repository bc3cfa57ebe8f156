import json

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ldpc
import mpmht_jax as mj
from mpmht_jax.cli.receivers import build_scaling
from mpmht_jax.core.weights import read_weights
from mpmht_jax.receiver.scalings.context import as_scaling
from mpmht_jax.receiver.scalings.rules import format_scaling, parse_scaling

LLR, ALPHA = np.float32([-12, 3, 0.5]), np.float32([1, 0.25, 0])
CONTEXT = mj.BitContext(np.float32([1, 0.5, 0.5]), np.float32([0, 0, 1]), np.log(np.float32([4])))


def scaled(module, llr=LLR):
    return module(llr, ALPHA, CONTEXT)


def trained(module, shift=0.25):
    module = jax.tree.map(lambda leaf: np.float32(leaf + shift), as_scaling(module))
    weights = read_weights({"scaling": module})
    return mj.TrainedScaling(weights, {}, {}, format_scaling(module), module)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("linear:0", LLR),
        ("linear:1", LLR * (1 - ALPHA)),
        ("exponential:0", LLR),
        ("condition:0", LLR),
        ("exponential:1.2", LLR * np.exp(-1.2 * ALPHA)),
        ("condition:0.5", LLR / 2),
        ("constant:2+clip:5", [-5, 5, 1]),
        ("clip:5+constant:2", [-10, 6, 1]),
        ("network:hidden=4", LLR),
    ],
)
def test_each_rule_is_its_formula(text, wanted):
    module = parse_scaling(text)
    np.testing.assert_allclose(scaled(module), wanted, rtol=1e-6)
    assert format_scaling(module) == text
    assert np.isfinite(scaled(module, np.float32([-np.inf, np.inf, 0]))).all()


def test_a_traced_gamma_of_zero_scales_nothing_and_has_its_slope():
    def scaled(gamma):
        return mj.ExponentialScaling(gamma)(LLR, ALPHA)

    value, slope = jax.jvp(scaled, (0.0,), (1.0,))
    np.testing.assert_allclose([value, slope], [LLR, -ALPHA * LLR], rtol=1e-6)


@given(st.floats(-2, 2, width=32, allow_subnormal=False))
def test_a_traced_parameter_out_of_range_gives_no_llrs(beta):
    llr = jax.jit(lambda beta: mj.LinearScaling(beta)(LLR, ALPHA))(beta)
    assert np.isfinite(llr).all() == (0 <= beta <= 1)


def test_a_trained_number_is_in_its_field_wherever_the_scaling_is(tmp_path):
    link, start = (
        mj.Link(ldpc.nr_code(20, 48), 2, 2),
        mj.Receiver(mj.MPMHT(2), mj.ExponentialScaling(2)),
    )
    options = {"steps": 2, "batch": 4, "loss": "cross-entropy", "validation_frames": 0}
    trained = mj.train(link, start, 4, out=tmp_path / "a.json", **options)
    scalings = (
        trained.scaling,
        trained.receiver.scaling,
        mj.Receiver(start.detector, mj.load_scaling(tmp_path / "a.json")).scaling,
        mj.load_parts(tmp_path / "a.json", link, start.detector).receiver.scaling,
    )
    assert {x.gamma for x in scalings} == {trained.values["gamma"]} != {start.scaling.gamma}


def test_both_flags_take_both_trainings(mpmht):
    link = ["--streams", 2, "--code", "nr:20:48", "--rule", "offset-min-sum", "--snr", 4]
    short = ["--steps", 2, "--batch", 4, "--validation-frames", 0, "--scaling", "exponential"]
    for file, more in (("a.json", []), ("b.json", ["--learn", "scaling,decoder"])):
        mpmht("train", *link, *short, *more, "--out", file)
        for flag in ("--scaling", "--weights"):  # A folder would refuse another receiver.
            mpmht("bler", *link, flag, file, "--max-frames", 8, "--out", file[0])
    (receiver,) = mj.load_run("b").config["receivers"]
    learned = mj.load_scaling("b.json").values
    assert receiver["decoder"]["offset"] == learned["decoder.offset"]
    assert receiver["scaling"]["gamma"] == learned["scaling.gamma"]
    with pytest.raises(ValueError, match="also learned the decoder"):
        mj.Receiver(mj.MPMHT(2), mj.load_scaling("b.json"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("linear:1.5", "beta=1.5 .* at least 0 and at most 1"),
        ("exponential:-1", "gamma=-1.0 .* at least 0"),
        ("constant:0", "factor=0.0 .* above 0"),
        ("exponential:nan", "gamma=nan"),
        ("exponential", "no value yet"),
        ("exponentail:1", "did you mean 'exponential'"),
    ],
)
def test_bad_values_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        build_scaling(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_trained_file_round_trips_exactly(tmp_path, encoding):
    scaling, path = trained(parse_scaling("linear:0.5+network:hidden=3+linear:0.1")), tmp_path / "a"
    scaling.save(path)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    loaded = mj.load_scaling(path)
    assert loaded.values == pytest.approx({"beta": 0.75, "beta_2": 0.35})
    np.testing.assert_array_equal(loaded(LLR, ALPHA, CONTEXT), scaling(LLR, ALPHA, CONTEXT))


def test_a_users_module_is_stored_as_numbers_only(tmp_path):
    class Shrink(nn.Module):
        @nn.compact
        def __call__(self, llr, alpha, context):
            return llr * self.param("gain", nn.initializers.ones, ())

    trained(Shrink()).save(tmp_path / "own.json")
    with pytest.raises(ValueError, match="module="):
        mj.load_scaling(tmp_path / "own.json")
    np.testing.assert_allclose(mj.load_scaling(tmp_path / "own.json", Shrink())(LLR), 1.25 * LLR)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "upgrade"),
        ({"format": "mpmht-run"}, "lacks"),
        ({"weights": {"scaling.gamma": [1, 2]}}, r"shape \(\)"),
        ({"weights": {"scaling.gamma": float("nan")}}, "finite"),
        ({"weights": {"scaling.gamma": -1}}, "at least 0"),
        ({"weights": {"scaling.beta": 0.5}}, "no scaling.beta"),
        ({"weights": {}}, "no weights"),
        ({"format_version": "1"}, "plain number"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, message):
    path = tmp_path / "gamma.json"
    trained(mj.ExponentialScaling()).save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"gamma.json .*{message}"):
        mj.load_scaling(path)


def test_a_linen_scaling_need_not_take_a_context():
    class Halved(nn.Module):
        @nn.compact
        def __call__(self, llr, alpha):
            return llr * self.param("gain", nn.initializers.constant(0.5), ())

    llr = jnp.array([[2.0, -4.0]])
    assert mj.Receiver(mj.ZF(2), Halved()).scaling(llr, None).tolist() == [[1, -2]]
