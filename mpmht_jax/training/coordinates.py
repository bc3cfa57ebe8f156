"""The weights as an optimiser sees and moves them."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from ldpc.runtime.ranges import Range

# Counted differences need a step that suits any size, so there every real number has a scale.
_USUAL_SCALE, _DECIBEL_SCALE = 0.25, 4.0


@dataclass(frozen=True)
class Coordinates:
    """Converts between weights by name and an optimiser's `params`.

    Attributes:
        ranges: Those of the weights that have one.
        scales: The optimiser moves asinh(weight / scale): the weight itself near 0, and its
            logarithm above the scale.
    """

    ranges: dict[str, Range]
    scales: dict[str, float]

    @classmethod
    def of(cls, weights: dict[str, Any], ranges: dict[str, Range], counted: bool) -> "Coordinates":
        """For `weights`, whose loss may be `counted`."""
        real = [name for name, x in weights.items() if counted and jnp.isrealobj(x)]
        scales = {x: _DECIBEL_SCALE if x.endswith("_db") else _USUAL_SCALE for x in real}
        scales |= {name: allowed.scale for name, allowed in ranges.items() if allowed.scale}
        return cls(ranges, scales)

    def params(self, weights: dict[str, Any]) -> Any:
        """What the optimiser is given."""
        return weights | {x: jnp.arcsinh(weights[x] / s) for x, s in self.scales.items()}

    def weights(self, params: Any) -> dict[str, Any]:
        """Invert `params`, and move each weight into its range."""
        stretched = {name: scale * jnp.sinh(params[name]) for name, scale in self.scales.items()}
        return self.clamped(params | stretched)

    def clamped(self, weights: dict[str, Any]) -> dict[str, Any]:
        """`weights`, each moved into its range."""
        return weights | {x: allowed.nearest(weights[x]) for x, allowed in self.ranges.items()}

    def gradient(self, weights: dict[str, Any], gradient: dict[str, Any]) -> Any:
        """The gradient in `params`, from that in the `weights`."""
        stretched = {x: gradient[x] * jnp.hypot(weights[x], s) for x, s in self.scales.items()}
        return gradient | stretched
