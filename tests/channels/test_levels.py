"""3GPP's correlation levels against the standard's formula, with its diagonal loading."""

import jax
import numpy as np
import pytest

import mpmht_jax as mj
from mpmht_jax.channels.antennas import at_level
from mpmht_jax.channels.grid import Grid


def one_end(r, size):
    place = np.linspace(0, 1, size)
    return r ** np.subtract.outer(place, place) ** 2


@pytest.mark.parametrize(
    ("direction", "level", "tx", "rx", "r_tx", "r_rx", "a"),
    [
        ("uplink", "medium", 4, 4, 0.3, 0.9, 0.00012),
        ("uplink", "high", 4, 4, 0.9, 0.9, 0.00012),
        ("uplink", "high", 2, 4, 0.9, 0.9, 0.0001),
        ("uplink", "medium", 2, 4, 0.3, 0.9, 0),
        ("downlink", "medium", 4, 4, 0.3, 0.9, 0.00012),
        ("downlink", "high", 4, 4, 0.9, 0.9, 0.00012),
        ("downlink", "high", 4, 2, 0.9, 0.9, 0.0001),
        ("downlink", "medium", 2, 4, 0.3, 0.9, 0.0001),
        ("downlink", "medium-a", 4, 4, 0.3, 0.3874, 0),
        ("downlink", "high", 8, 8, 0.9, 0.9, 0.00012),
        ("uplink", "medium", 1, 8, 0.3, 0.9, 0.00012),
        ("uplink", "medium-a", 3, 4, 0.3874, 0.3, 0.00012),
        ("uplink", "low", 8, 8, 0, 0, 0),
    ],
)
def test_the_covariance_is_the_standards(direction, level, tx, rx, r_tx, r_rx, a):
    with jax.enable_x64():
        root = np.asarray(at_level(np.eye(rx * tx).reshape(-1, rx, tx), level, direction))
    root = root.reshape(len(root), -1)
    wanted = (np.kron(one_end(r_rx, rx), one_end(r_tx, tx)) + a * np.eye(rx * tx)) / (1 + a)
    np.testing.assert_allclose(root.T @ root, wanted, atol=1e-12)


def test_every_model_with_a_level_has_the_loading():
    keys, tdl = jax.random.split(jax.random.key(0), 2000), mj.TDL("A30", correlation="high")
    for draw in (
        lambda key: mj.Kronecker("high")(key, (1, 4, 4)),
        lambda key: tdl(key, (1, 4, 4)),
        lambda key: tdl.response(key, Grid([0], 1, 1, 30e3, 4, (4,))),
    ):
        h = np.asarray(jax.jit(jax.vmap(draw))(keys), complex).reshape(-1, 16)
        assert np.linalg.eigvalsh(h.conj().T @ h / len(h))[0] == pytest.approx(1.2e-4, rel=0.2)
