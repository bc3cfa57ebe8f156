import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mpmht_jax as mj
from ldpc.runtime import internals
from ldpc.runtime.programs import compiled


def test_an_old_program_is_freed_with_all_that_it_holds():
    shift = compiled(lambda x, constellation: x + constellation.unit, keep=2)
    constellations = [mj.Constellation(bits) for bits in (1, 2, 4, 6)]
    alive = [weakref.ref(constellation) for constellation in constellations]
    assert [float(shift(1.0, constellations.pop(0))) for _ in alive][0] == 2  # noqa: RUF015
    gc.collect()
    assert [ref() is not None for ref in alive] == [False, False, True, True]


def test_jaxs_traces_stay_bounded_over_many_programs(monkeypatch):
    if not (traces := internals.optional("trace_cache")):
        pytest.skip("this JAX keeps its traces elsewhere")
    monkeypatch.setattr(traces, "_MOST_TRACES", 40)
    program, sizes = compiled(lambda x: jnp.sin(x) * jnp.cos(x) + jnp.tanh(x).sum(), keep=2), []
    for length in range(1, 60):
        jax.eval_shape(program, np.zeros(length))
        sizes.append(traces.trace_to_jaxpr.cache_info().currsize)
    assert 40 < max(sizes[3:]) < 60
