"""K-best's search in C++, against the JAX code."""

import jax
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj

pytestmark = pytest.mark.memory


def vectors(receive, streams, count=43):
    random = np.random.default_rng(streams)
    y, h = (random.normal(size=(count, receive, *s, 2)) @ [1, 1j] for s in ((), (streams,)))
    return np.complex64(y), np.complex64(h), 0.3


def llr(backend, detector, *arguments):
    with ldpc.use_backend(backend):
        return detector(*arguments).llr


@pytest.mark.parametrize(
    ("sizes", "receive", "k"),
    [
        ((4, 4, 4), 3, 64),
        pytest.param((1, 6, 2), 2, 11, marks=pytest.mark.slow),
        pytest.param((10,) * 4, 5, 3, marks=pytest.mark.slow),
        pytest.param((2,), 1, 1, marks=pytest.mark.slow),
        pytest.param((1, 2), 2, 500, marks=pytest.mark.slow),
    ],
    ids=["usual", "mixed", "two words", "one path", "all paths"],
)
def test_it_keeps_the_same_paths(instructions, sizes, receive, k):
    arguments = mj.KBest(sizes, k, clip=30), *vectors(receive, len(sizes))
    assert "k_best" in jax.jit(lambda: llr("kernel", *arguments)).lower().as_text()
    np.testing.assert_allclose(llr("kernel", *arguments), llr("jax", *arguments), atol=2e-3)


def test_a_list_too_long_for_the_sorter_runs_in_jax():
    program = jax.jit(lambda: llr("kernel", mj.KBest(6, 1024), *vectors(2, 2)))
    assert "k_best" not in program.lower().as_text()


def test_a_subclass_keeps_its_own_steps():
    class Silent(mj.KBest):
        def search(self, *arguments):
            found = super().search(*arguments)
            return found._replace(llr=jax.numpy.zeros_like(found.llr))

    assert not llr("kernel", Silent(2, 2), *vectors(1, 1)).any()
