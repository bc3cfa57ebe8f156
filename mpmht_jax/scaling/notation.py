"""Scalings as text: `linear:0.5`, or a chain such as `exponential:1+clip:8`."""

import re
from typing import Any

from mpmht_jax.names.spelling import NAMES
from mpmht_jax.names.table import SCALINGS
from mpmht_jax.parts.own import own_parts
from mpmht_jax.scaling.chain import ChainScaling
from mpmht_jax.scaling.rules import Rule


def stage_texts(text: str) -> list[str]:
    """Split a chain at each plus sign that is not part of a number."""
    return re.split(r"\+(?!\d)", text)


def standard_text(text: str) -> str:
    """`text` with each name spelt as `format_scaling` spells it, or as `none`."""
    stages = [stage.partition(":") for stage in stage_texts(text)]
    names = [*SCALINGS.names, "none"]
    return "+".join(
        (NAMES.spelt_name(name, names) or name) + "".join(rest) for name, *rest in stages
    )


def parse_scaling(text: str) -> Any:
    """Build a scaling module."""
    stages = [SCALINGS.parse(stage) for stage in stage_texts(text)]
    return stages[0] if len(stages) == 1 else ChainScaling(tuple(stages))


def format_scaling(module: Any, params: Any = None) -> str | None:
    """The text for `module`, with the values of `params` if given; None for a user's module."""
    if type(module) is ChainScaling:
        texts = [format_scaling(stage, own) for stage, own in _stages(module, params)]
        # Text has no brackets, and a flattened chain would name its parameters differently.
        flat = len(texts) > 1 and not any(isinstance(s, ChainScaling) for s in module.stages)
        return "+".join(map(str, texts)) if flat and all(texts) else None
    if text := own_parts(module) and SCALINGS.registered_text(module):
        return text
    if not isinstance(module, Rule) or not (name := SCALINGS.format(module, module.parameter)):
        return SCALINGS.format(module)
    if params is None:
        return f"{name}:{getattr(module, module.parameter):.10g}"
    return f"{name}:{scalar_values(module, params)[module.parameter]:.3g}"


def scalar_values(module: Any, params: Any) -> dict[str, float]:
    """The value in use of each one-parameter rule in `module`, such as `{"gamma": 1.1}`."""
    if isinstance(module, Rule):
        return {module.parameter: float(module.constrain(params["params"][module.parameter]))}
    values: dict[str, float] = {}
    if isinstance(module, ChainScaling):
        for place, (stage, own) in enumerate(_stages(module, params), start=1):
            for name, value in scalar_values(stage, own).items():
                values[f"{name}_{place}" if name in values else name] = value
    return values


def _stages(chain: ChainScaling, params: Any) -> list[tuple[Any, Any]]:
    def own(stage: Any) -> Any:
        # Flax gives a module that appears twice the parameters of its first place.
        first = next(i for i, other in enumerate(chain.stages) if other is stage)
        return params and {"params": params["params"].get(f"stages_{first}", {})}

    return [(stage, own(stage)) for stage in chain.stages]
