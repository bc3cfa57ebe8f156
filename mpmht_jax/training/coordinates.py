"""The weights as an optimiser sees and moves them."""

from dataclasses import dataclass
from typing import Any

from mpmht_jax.parts.weights import read_weights, write_weights

_SCALING = "scaling."


@dataclass(frozen=True)
class Coordinates:
    """Converts between weights by name and an optimiser's `params`.

    Attributes:
        variables: If a scaling alone is trained, its variables, whose layout `params` then has.
    """

    variables: Any = None

    def params(self, weights: dict[str, Any]) -> Any:
        """What the optimiser is given."""
        if self.variables is None:
            return weights
        return write_weights(self.variables, {x[len(_SCALING) :]: w for x, w in weights.items()})

    def weights(self, params: Any) -> dict[str, Any]:
        """Invert `params`."""
        if self.variables is None:
            return params
        return {_SCALING + name: value for name, value in read_weights(params).items()}
