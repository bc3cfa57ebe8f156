"""Any optax optimiser trains, is interrupted and resumes."""

import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.training.json_arrays import packed, unpacked_like

LINK = mj.Link(ldpc.nr_code(20, 48), 2)
START = mj.Receiver(mj.ZF(2), mj.ConstantScaling(3.0))
QUICK = {"loss": "cross-entropy", "steps": 6, "batch": 16, "validation_frames": 0}
QUICKEST = ("MultiSteps",)
OPTIMIZERS = {
    "lbfgs": optax.lbfgs,
    "MultiSteps": lambda: optax.MultiSteps(optax.adam(0.2), 2),
    "key": lambda: optax.noisy_sgd(1.0, key=jax.random.key(0)),
    "partition": lambda: optax.partition({"a": optax.adam(0.2), "b": optax.sgd(0)}, lambda _: "a"),
    "muon": lambda: optax.contrib.muon(0.2),
    "infinity": lambda: optax.chain(optax.adam(0.2), optax.contrib.reduce_on_plateau()),
    "bfloat16": lambda: optax.adam(0.2, mu_dtype=jnp.bfloat16),
    "backtracking": lambda: optax.chain(optax.sgd(4.0), optax.scale_by_backtracking_linesearch(5)),
    "polyak": lambda: optax.polyak_sgd(4.0),
    "sophia": lambda: optax.contrib.sophia(0.2),
    "sam": lambda: optax.contrib.sam(optax.sgd(2.0), optax.sgd(0.05), opaque_mode=True),
}


def stop_at(number):
    def callback(step):
        if step.step == number:
            raise InterruptedError

    return callback


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICKEST)) for x in OPTIMIZERS]
)
def test_it_descends_and_resumes_exactly(name, tmp_path):
    def train(**more):
        return mj.train(LINK, START, 3, optimizer=OPTIMIZERS[name](), **QUICK, **more)

    steps, whole = [], train()
    with pytest.raises(InterruptedError):
        train(out=tmp_path / "a.json", callback=stop_at(3))
    resumed = train(out=tmp_path / "a.json", callback=steps.append)
    assert [step.step for step in steps] == [4, 5, 6]
    assert resumed.values == whole.values == steps[-1].values
    assert resumed.history["loss"][3:] == [step.loss for step in steps]
    assert 0.5 < whole.values["factor"] < 2.9


def test_a_checkpoint_of_release_02_resumes(tmp_path):
    out, seen = tmp_path / "a.json", []
    with pytest.raises(InterruptedError):
        mj.train(LINK, START, 3, out=out, learning_rate=1e-9, callback=stop_at(2), **QUICK)
    document = json.loads((partial := tmp_path / "a.json.partial").read_text())
    (learner,), factor = document["learners"], {"params": {"factor": 1.5}}
    adam = {"0": {"count": 2, "mu": factor, "nu": factor}, "1": {"count": 2}}
    learner["arrays"] = {"0": factor, "1": adam, "2": factor}
    del learner["leaves"]
    partial.write_text(json.dumps(document | {"format_version": 1}))
    mj.train(LINK, START, 3, out=out, learning_rate=1e-9, callback=seen.append, **QUICK)
    assert (seen[0].step, seen[0].values) == (3, {"factor": 1.5})


def test_any_state_survives_bit_for_bit():
    state = {"key": jax.random.key(1, impl="rbg"), "rest": (jnp.array([np.inf, np.nan]), 3, None)}
    found = unpacked_like(
        state, json.loads(json.dumps(list(map(packed, jax.tree.leaves(state))), allow_nan=False))
    )
    assert found["key"] == state["key"]
    np.testing.assert_equal(jax.device_get(found["rest"]), jax.device_get(state["rest"]))


class Wide(NamedTuple):
    weights: jax.Array

    def __call__(self, y, h, noise):
        return mj.ZF(2)(y, h, noise).llr * self.weights.mean()


@pytest.mark.slow
def test_ten_million_weights_resume_and_load(tmp_path):
    start, out = Wide(np.full(10**7, 3, np.float32)), tmp_path / "wide.json"
    options = QUICK | {"steps": 2, "learn": "detector", "out": out}
    with pytest.raises(InterruptedError):
        mj.train(LINK, start, 3, callback=stop_at(1), **options)
    trained = mj.train(LINK, start, 3, **options).receiver.detector.weights
    assert (mj.load_parts(out, LINK, start).receiver.detector.weights == trained).all()
    assert trained.max() < 3
