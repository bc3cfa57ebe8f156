"""Training that is aimed at a low BLER."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_links import DETECTOR, LINK

import mpmht_jax as mj
from mpmht_jax.training.objective import chosen


@given(seed=st.integers(0, 2**32), batch=st.integers(1, 16))
@pytest.mark.slow
def test_the_chosen_frames_keep_the_mean_of_anything(seed, batch):
    generator = np.random.default_rng(seed)
    losses, values = generator.random((24, 1)) ** 8, generator.random(24)
    draws = (chosen(losses, batch, offset) for offset in np.arange(0.5, 4000) / 4000)
    mean = np.mean([shares @ values[index] for index, shares in draws])
    assert mean == pytest.approx(values.mean(), rel=0.03)


def test_gradients_go_to_the_frames_near_failure():
    losses = np.where(np.arange(1000) % 100, 1e-6, 0.5)[:, None]
    assert np.mean(chosen(losses, 40, 0.5)[0] % 100 == 0) > 0.9


def test_a_poor_start_improves_at_the_target():
    start = mj.Receiver(DETECTOR, mj.ConstantScaling(0.3))
    trained = mj.train(LINK, start, 7, target_bler=0.01, steps=12, batch=8, validation_frames=0)
    assert 0.6 < trained.values["factor"] < 1.5
    with pytest.raises(ValueError, match="loss='decoder'"):
        mj.train(LINK, start, target_bler=0.01, loss="cross-entropy")
