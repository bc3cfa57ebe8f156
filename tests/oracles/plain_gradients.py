"""A detector's LLRs, to be differentiated by JAX alone, and input to compare gradients on."""

import jax
import numpy as np
from oracles.brute_force import gaussian

from mpmht_jax.detectors.driver.inputs import flatten


def own_llr(detector, *arguments):
    return detector(*arguments).llr


def plain_llr(detector, *arguments):
    """Through the list search and every factorisation."""
    return detector.run(flatten(*arguments)).llr


def draw(detector, receive, streams, prior=False, snr_db=12.0, shape=(11, 2)):
    """y, h, the noise and any prior in double precision, with each channel held along axis 1."""
    rng, constellations = np.random.default_rng(0), detector.constellations(streams)
    noise = streams * 10 ** (-snr_db / 10) * rng.uniform(0.5, 2, (shape[0], 1))
    h = gaussian(rng, shape[0], 1, receive, streams)
    x = np.stack([rng.choice(c.points, shape) for c in constellations], -1)
    y = (h * x[..., None, :]).sum(-1) + noise[..., None] ** 0.5 * gaussian(rng, *shape, receive)
    priors = rng.normal(0, 3, (*shape, sum(c.bits for c in constellations)))
    return [y, h, noise, *[priors] * prior]


def single(arguments):
    return [x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in arguments]


def gradients(llr, detector, *arguments):
    """Of a weighted sum of the LLRs, in every argument."""
    value, pull_back = jax.vjp(lambda *x: llr(detector, *x), *arguments)
    return pull_back(np.random.default_rng(1).normal(size=value.shape).astype(value.dtype))


def assert_close(found, wanted, tolerance):
    """Each channel's errors are small beside its largest entry."""
    for got, want in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        got, want = (np.reshape(x, (len(x), -1)) for x in (np.asarray(got), np.asarray(want)))
        assert np.isfinite(got).all()
        assert (abs(got - want).max(1) <= tolerance * abs(want).max(1)).all()
