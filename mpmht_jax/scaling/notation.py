"""Scalings as text: `linear:0.5`, or a chain such as `exponential:1+clip:8`."""

import re
from typing import Any

from mpmht_jax.names.table import SCALINGS
from mpmht_jax.parts.own import own_parts
from mpmht_jax.scaling.rules import ChainScaling, Rule


def stage_texts(text: str) -> list[str]:
    """Split a chain at each plus sign that is not part of a number."""
    return re.split(r"\+(?!\d)", text)


def parse_scaling(text: str) -> Any:
    """Build a scaling."""
    stages = [SCALINGS.parse(stage) for stage in stage_texts(text)]
    return stages[0] if len(stages) == 1 else ChainScaling(tuple(stages))


def format_scaling(scaling: Any, brief: bool = False) -> str | None:
    """The text for `scaling`, without any arrays; None if it is the user's and has no name.

    If `brief`, a number that is too long to have been typed shows three digits.
    """
    if type(scaling) is ChainScaling:
        texts = [format_scaling(stage, brief) for stage in scaling.stages]
        # Text has no brackets, and a flattened chain would name its parameters differently.
        flat = len(texts) > 1 and not any(isinstance(s, ChainScaling) for s in scaling.stages)
        return "+".join(map(str, texts)) if flat and all(texts) else None
    if own_parts(scaling) or not isinstance(scaling, Rule):
        return SCALINGS.registered_text(scaling) or SCALINGS.format(scaling)
    ((name, value),) = vars(scaling).items()
    learned = brief and float(f"{value:.6g}") != value
    return f"{SCALINGS.format(scaling, name)}:{value:.{3 if learned else 10}g}"
