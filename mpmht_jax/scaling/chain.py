"""Scalings applied one after another."""

import flax.linen as nn
import jax

from mpmht_jax.parts.part import child
from mpmht_jax.scaling.applying import reads_orders
from mpmht_jax.scaling.base import BitContext, ModulePart


class ChainScaling(ModulePart):
    """Applies `stages` in order; their parameters are trained together."""

    stages: tuple[nn.Module, ...] = child()

    def __post_init__(self) -> None:
        stages = self.stages
        if not isinstance(stages, list | tuple) or not all(
            isinstance(stage, nn.Module) for stage in stages
        ):
            raise ValueError(f"stages={stages!r} is not allowed; pass a list of scaling modules")
        object.__setattr__(self, "stages", tuple(stages))
        super().__post_init__()

    @property
    def reads_orders(self) -> bool:
        """Whether any stage asks for the costs of each order."""
        return any(map(reads_orders, self.stages))

    def __call__(
        self, llr: jax.Array, alpha: jax.Array | None = None, context: BitContext | None = None
    ) -> jax.Array:
        """Scale `llr[..., total bits]`."""
        for stage in self.stages:
            llr = stage(llr, alpha, context)
        return llr
