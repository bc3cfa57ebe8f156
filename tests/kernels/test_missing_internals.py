"""A JAX that lacks the private and unstable names which we use loses only what needs them."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj

PROGRAM = """
import flax.nnx, jax, jax.extend.core, optax, pytest, sys
del jax.extend.core.Primitive, jax.extend.core.jaxpr_as_fun
for name in ("jax._src.distributed", "jax._src.interpreters.partial_eval"):
    sys.modules[name] = type(sys)(name)

import ldpc, mpmht_jax as mj
from ldpc.runtime import internals
from mpmht_jax.core.messages import coordinator

modules = "staged_primitive", "jaxprs", "coordinator", "trace_cache"
assert not any(map(internals.optional, modules))
link = mj.Link(ldpc.nr_code(20, 48), 2, streams=2)
with pytest.raises(ValueError, match="a part of your own.*has changed.*earlier JAX"):
    mj.simulate(link, lambda *x: mj.ZF(2)(*x), 3)
with pytest.raises(ValueError, match="several processes cannot run.*global_state"):
    coordinator()
receiver = mj.Receiver(mj.ZF(2))
outcome = jax.vmap(lambda key: mj.run_frame(key, link, receiver, 3))(mj.frame_keys(0, 64))
print(outcome.block_errors.sum())
"""
LINK = mj.Link(ldpc.nr_code(20, 48), 2, streams=2)


@pytest.mark.slow
def test_a_link_runs_without_them_and_the_rest_says_why_not():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) == mj.map_frames(LINK, mj.ZF(2), 3, 64).block_errors.sum() > 0


def test_the_jax_back_end_draws_and_decodes_with_jaxs_own_primitives():
    def program(keys):
        return mj.transmit(keys, LINK, 3.0), ldpc.decode(LINK.users[0].code, np.ones((2, 48)))

    keys = mj.frame_keys(0, 2)
    with ldpc.use_backend("jax"):
        assert "staged" not in str(jax.make_jaxpr(program)(keys))
    with ldpc.use_backend("auto"):
        assert "staged" in str(jax.make_jaxpr(program)(keys))
