"""Batched `jnp.linalg` calls in a user's part, on which JAX alone can hang."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ldpc.runtime.internals import lapack

PART = """
import jax.numpy as jnp, mpmht_jax as mj
def detect(y, h, noise):
    bases = [jnp.linalg.qr(jnp.roll(h, shift, -1))[0] for shift in range(4)]
    x = jnp.linalg.solve(h, y[..., None])[..., 0] + 1e-5 * sum(bases).sum(-1)
    return jnp.stack([x.real, x.imag], -1).reshape(*y.shape[:-1], -1)
mj.register("detector", "mine", lambda bits_per_symbol: detect)
"""


@pytest.mark.slow
@pytest.mark.newest
def test_the_command_ends_when_every_thread_factorises(tmp_path):
    (tmp_path / "mine.py").write_text(PART)
    flags = "--import mine.py ber --streams 4 --modulation qpsk --detector mine,zf --snr 15"
    command = [sys.executable, "-m", "mpmht_jax", *flags.split(), "--min-errors", "0"]
    command += ["--max-frames", "512", "--out", "run"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PJRT_NPROC": "2"}, timeout=120)
    rows = np.genfromtxt(tmp_path / "run/results.csv", delimiter=",", names=True)
    assert rows["ber"][0] == pytest.approx(rows["ber"][1], rel=0.01)
    assert rows["ber"][0] > 0.01


def test_looped_routines_agree_with_numpy():
    lapack.take_matrices_singly()
    a = np.random.default_rng(0).normal(size=(2, 3, 4, 4)).astype("float32")
    gram = a @ a.mT + np.eye(4, dtype="float32")

    def routines(xp, a, gram):
        q, r = xp.linalg.qr(a)
        found = [xp.linalg.cholesky(gram), xp.linalg.solve(gram, a), xp.linalg.eigvalsh(gram)]
        return [*found, xp.linalg.svd(a, compute_uv=False), q @ r]

    program = jax.jit(lambda *x: routines(jnp, *x))
    for got, wanted in zip(program(a, gram), routines(np, a, gram), strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-4)
    calls = [x for x in program.lower(a, gram).as_text().splitlines() if "@lapack" in x]
    assert calls
    assert not any("2x3x" in call for call in calls)
