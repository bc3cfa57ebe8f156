"""Run many searches of very different lengths side by side, without waiting for the slowest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ldpc.runtime.layout import width
from ldpc.runtime.varying import varying
from mpmht_jax.execution.work import Work

# Steps per round: while there is work to fill all lanes, and then for the stragglers in a few.
_STEPS, _STRAGGLER_STEPS = 24, 128


def run_in_lanes(
    step: Callable[[Any, Any], Any], busy: Callable[[Any], jax.Array], problems: Any, states: Any
) -> Any:
    """Repeat `state = step(problem, state)` for each problem until `busy(state)` is false.

    Each round deals the first unfinished problems to the lanes, so a long search holds up one lane
    and not the batch. All leaves have the batch last, and `step` must leave a finished state alone.
    """
    count, states = len(busy(states)), varying(states, problems)
    problems = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), problems)

    def run_stage(states: Any, lanes: int, steps: int, leave: int) -> Any:
        def run_round(states: Any) -> Any:
            # A spare lane reads the last problem, and its result is dropped.
            (chosen,) = jnp.nonzero(busy(states), size=lanes, fill_value=count)
            problem = jax.tree.map(
                lambda x: jnp.moveaxis(jnp.take(x, chosen, 0, mode="clip"), 0, -1), problems
            )
            state = jax.tree.map(lambda x: jnp.take(x, chosen, -1, mode="clip"), states)
            state = jax.lax.fori_loop(0, steps, lambda _, state: step(problem, state), state)
            return jax.tree.map(
                lambda x, new: x.at[..., chosen].set(new, mode="drop"), states, state
            )

        return jax.lax.while_loop(lambda states: busy(states).sum() > leave, run_round, states)

    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((problems, states))) // count
    wide = min(width(Work.SPHERE_LANES, 2 * size), count)
    narrow = max(wide // 32, 4)
    if count > 2 * narrow:
        states = run_stage(states, wide, _STEPS, 2 * narrow)
    return run_stage(states, min(narrow, count), _STRAGGLER_STEPS, 0)
