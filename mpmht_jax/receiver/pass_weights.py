"""Weights that differ from pass to pass, and from iteration to iteration."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.internals import is_traced
from ldpc.runtime.ranges import real_options
from mpmht_jax.core.part import Part, changed, real
from mpmht_jax.receiver.decoder import OWNERS, Decoder, weight_field, with_defaults

_DEGREES = 20  # The checks of 5G NR have up to 19 bits.
_COLUMNS = {"max-log": 2}


@dataclass(frozen=True, eq=False)
class PassWeights(Part):
    """Arrays that `train(..., learn="pass_weights")` learns. One left at None has no effect.

    Attributes:
        llr: `[passes]` gains on the LLRs that enter the decoder.
        prior: `[passes - 1]` gains on the priors that it feeds back.
        damping: `[passes, iterations]`, in place of the decoder's own.
        factor, offset: Likewise, as `[passes, iterations, degrees]`. Column d serves the checks of
            degree d, and the last also those above. For max-log, each constituent has a column.
    """

    llr: Any = real(None, 0, 2**15, axes=1)
    prior: Any = real(None, 0, 2**15, axes=1)
    damping: Any = weight_field("damping", axes=2)
    factor: Any = weight_field("factor", axes=3)
    offset: Any = weight_field("offset", axes=3)

    def tables(self) -> dict[str, jax.Array]:
        """Those that are given, by name."""
        return {name: jnp.asarray(value) for name, value, _ in real_options(self)}

    def check_fit(self, passes: int, decoder: Any) -> None:
        """Require the shapes and the rule of a receiver."""
        usual = neutral_weights(passes, decoder)
        for name, value, _ in real_options(self):
            if name not in usual:
                fix = f"mj.Decoder(rule={OWNERS[name][0]!r})" if name in OWNERS else "more passes"
                raise ValueError(f"pass_weights.{name} has no effect on this receiver; use {fix}")
            if value.shape[:2] != usual[name].shape[:2]:
                raise ValueError(
                    f"pass_weights.{name} has shape {value.shape}, but the receiver's passes and "
                    f"iterations need {usual[name].shape[:2]}; use those that it was made for"
                )


def neutral_weights(passes: int, decoder: Any) -> dict[str, np.ndarray]:
    """Each table that a receiver can have, with the values that change nothing."""
    tables = {"llr": np.ones(passes), "prior": np.ones(passes - 1)}
    for name in ("damping", "factor", "offset") if isinstance(decoder, Decoder) else ():
        if decoder.rule in OWNERS[name]:
            value = getattr(with_defaults(decoder), name)
            concrete = 0.0 if value is None or is_traced(value) else float(value)
            columns = _COLUMNS.get(decoder.rule, _DEGREES)
            shape = (passes, decoder.iterations, columns)[: 2 if name == "damping" else 3]
            tables[name] = np.full(shape, concrete)
    return {name: table for name, table in tables.items() if table.size}


def by_iteration(weights: PassWeights | None) -> dict[str, Any]:
    """The tables that have a row for each iteration."""
    return {name: x for name, x, _ in real_options(weights) if name in OWNERS} if weights else {}


def first_iterations(weights: PassWeights | None, count: int) -> PassWeights | None:
    """`weights` for a decoder that stops after `count` iterations."""
    tables = {name: table[:, :count] for name, table in by_iteration(weights).items()}
    return weights and changed(weights, **tables)
