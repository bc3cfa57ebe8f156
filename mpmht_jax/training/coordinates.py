"""The weights as an optimiser sees and moves them."""

from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax.numpy as jnp

from ldpc.runtime.ranges import Range
from mpmht_jax.parts.weights import read_weights, write_weights
from mpmht_jax.receiver.receiver import Receiver

_SCALING = "scaling."
# Counted differences need a step that suits any size, so there every real number has a scale.
_USUAL_SCALE, _DECIBEL_SCALE = 0.25, 4.0


@dataclass(frozen=True)
class Coordinates:
    """Converts between weights by name and an optimiser's `params`.

    Attributes:
        ranges: Those of the weights that have one.
        scales: The optimiser moves asinh(weight / scale): the weight itself near 0, and its
            logarithm above the scale.
        variables: If a scaling alone is trained, its variables, whose layout `params` then has.
    """

    ranges: dict[str, Range]
    scales: dict[str, float]
    variables: Any = None

    @classmethod
    def of(
        cls,
        weights: dict[str, Any],
        ranges: dict[str, Range],
        counted: bool,
        alone: Receiver | None,
    ) -> "Coordinates":
        """For `weights`, which are those of the scaling of `alone` if that is given."""
        real = [name for name, x in weights.items() if counted and jnp.isrealobj(x)]
        scales = {x: _DECIBEL_SCALE if x.endswith("_db") else _USUAL_SCALE for x in real}
        scales |= {name: allowed.scale for name, allowed in ranges.items() if allowed.scale}
        if alone is None:
            return cls(ranges, scales)
        linen = isinstance(alone.module, nn.Module)
        learned = ["params"] if linen else [x.removeprefix(_SCALING) for x in weights]
        return cls(ranges, scales, {name: alone.params[name] for name in learned})

    def params(self, weights: dict[str, Any]) -> Any:
        """What the optimiser is given."""
        return self.arranged(
            weights | {x: jnp.arcsinh(weights[x] / s) for x, s in self.scales.items()}
        )

    def weights(self, params: Any) -> dict[str, Any]:
        """Invert `params`, and move each weight into its range."""
        found = self.named(params)
        found |= {name: scale * jnp.sinh(found[name]) for name, scale in self.scales.items()}
        return found | {name: allowed.nearest(found[name]) for name, allowed in self.ranges.items()}

    def gradient(self, weights: dict[str, Any], gradient: dict[str, Any]) -> Any:
        """The gradient in `params`, from that in the `weights`."""
        stretched = {x: gradient[x] * jnp.hypot(weights[x], s) for x, s in self.scales.items()}
        return self.arranged(gradient | stretched)

    def arranged(self, values: dict[str, Any]) -> Any:
        """`values` in the layout of `params`."""
        if self.variables is None:
            return values
        return write_weights(self.variables, {x[len(_SCALING) :]: v for x, v in values.items()})

    def named(self, params: Any) -> dict[str, Any]:
        """Invert `arranged`."""
        prefix = "" if self.variables is None else _SCALING
        return {prefix + name: value for name, value in read_weights(params).items()}
