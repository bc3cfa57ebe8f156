import jax
import numpy as np
import pytest
from oracles.array_files import gaussian

import mpmht_jax as mj

RAYS = 1e-6 * gaussian((50, 4, 2)) * np.linspace(1, 2, 50)[:, None, None]


@pytest.mark.parametrize(
    "channel", [mj.TDL("D", correlation="high"), mj.Recorded(RAYS, axes="nrt", normalize="mean")]
)
def test_the_measured_snr_is_the_one_asked_for(channel):
    link = mj.Link(mj.Uncoded(48), 2, streams=2, rx=4, channel=channel, coherence=3)
    frame = mj.transmit(jax.random.split(jax.random.key(0), 4000), link, 7.0)
    x = ((1 - 2.0 * np.asarray(frame.bits)).reshape(4000, 4, 3, 2, 2) @ [1, 1j]) / 2**0.5
    signal = (np.asarray(frame.h) @ x[..., None])[..., 0]
    snr = np.mean(abs(signal) ** 2) / np.mean(abs(np.asarray(frame.y) - signal) ** 2)
    assert 10 * np.log10(snr) == pytest.approx(7, abs=0.1)
