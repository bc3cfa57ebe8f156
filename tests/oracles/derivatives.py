"""A gradient checked against central differences."""

import jax
import numpy as np
import pytest


def assert_gradient_matches_differences(function, *arguments, step=1e-6):
    """Check each argument along a random direction; return the compiled value and gradient."""
    rng = np.random.default_rng(0)
    both = jax.jit(jax.value_and_grad(function, tuple(range(len(arguments)))))
    for i, (x, gradient) in enumerate(zip(arguments, both(*arguments)[1], strict=True)):
        direction = rng.normal(size=np.shape(x))
        if np.iscomplexobj(x):
            direction = direction + 1j * rng.normal(size=np.shape(x))
        above, below = (
            both(*arguments[:i], x + sign * step * direction, *arguments[i + 1 :])[0]
            for sign in (1, -1)
        )
        gradient = np.real(np.sum(gradient * direction))
        assert float(gradient) == pytest.approx(float(above - below) / (2 * step), rel=1e-4)
    return both
