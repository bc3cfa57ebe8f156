"""What the decoder carries from one call to the next."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.codes.code import Code
from ldpc.codes.graph import tanner_graph
from ldpc.decoding.fixed_point import Limits, quantized


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DecoderState:
    """Where decoding stopped, in LLRs. `DecoderState()` is the start, where nothing is known.

    The variables and edges are those that matter for the sent bits, with the payload first.
    """

    llr: Any = None
    """[..., n] the input that the posteriors hold."""
    posterior: Any = None
    """[..., variables] that input, plus all messages to each variable."""
    messages: Any = None
    """[..., edges] what each check last told each of its bits."""


def check_state(state: DecoderState | None, code: Code, batch: tuple[int, ...]) -> None:
    """Require no state, the start, or a state of this code and batch."""
    if not isinstance(state, DecoderState | None):
        raise ValueError(
            f"state={state!r:.60} is not allowed; pass ldpc.DecoderState() or a result's state"
        )
    if state and jax.tree.leaves(state):
        found = [getattr(x, "shape", None) for x in vars(state).values()]
        if found != (wanted := [(*batch, size) for size in _sizes(code)]):
            raise ValueError(
                f"state has the shapes {found}, but these LLRs need {wanted}; pass the state of "
                "the same code and frames"
            )


def resumed(
    code: Code, state: DecoderState, llr: jax.Array, limits: Limits | None, gain: jax.Array | None
) -> jax.Array:
    """The posteriors with `llr[frames, n]` in place of the state's, followed by the messages.

    In fixed point `llr` and the result are in steps, of which `gain` make an LLR of 1.
    """
    old = list(vars(state).values())
    if state.llr is None:
        old = [jnp.zeros_like(llr, shape=(len(llr), size)) for size in _sizes(code)]
    elif limits:
        most = limits.input, limits.posterior, limits.message
        old = [quantized(x * gain, limit) for x, limit in zip(old, most, strict=True)]
    sent, change = tanner_graph(code).sent, llr - old[0]
    if (np.diff(sent) == 1).all():  # as is usual, and far faster than a scatter
        posterior = old[1] + jnp.pad(change, ((0, 0), (sent[0], old[1].shape[1] - sent[-1] - 1)))
    else:
        posterior = old[1].at[:, sent].add(change)
    return jnp.concatenate([posterior, old[2]], axis=1)


def _sizes(code: Code) -> tuple[int, int, int]:
    matrix = tanner_graph(code).matrix
    return code.n, matrix.shape[1], matrix.nnz
