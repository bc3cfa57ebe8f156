"""MMSE detection after parallel soft interference cancellation."""

from dataclasses import dataclass
from typing import ClassVar

import jax

from mpmht_jax.detectors.baselines.cancellation import (
    Cancelling,
    extrinsic,
    first_sites,
    linear_step,
)
from mpmht_jax.detectors.baselines.work import cancelling_cost
from mpmht_jax.detectors.driver.base import Found
from mpmht_jax.detectors.driver.operations import Cost
from mpmht_jax.signals.demapping import RealAxes
from mpmht_jax.signals.planes import Planes


@dataclass(frozen=True)
class MMSEPIC(Cancelling):
    """Subtracts the means that the priors give the other streams, and filters what is left.

    The real and imaginary axes have their own variances. Without priors it is `LMMSE` with
    `combine="log-sum"`, except that it also knows that BPSK is real.

    Between passes its priors are the decoder's a-posteriori LLRs, as Studer, Fateh and Seethaler
    published it. They leave less interference than the extrinsic ones.
    """

    wants_posteriors: ClassVar[bool] = True

    def cost(self, receive: int, streams: int, prior: bool) -> Cost:
        """One linear estimate."""
        return cancelling_cost(receive, self.constellations(streams), 1, prior)

    def search(
        self, state: tuple[Planes, jax.Array], y: Planes, noise: jax.Array, prior: jax.Array | None
    ) -> Found:
        """Estimate each axis with all others at their priors, then demap."""
        h, gram = state
        axes = RealAxes(self.constellations(y.shape[0]))
        cavity = linear_step(axes, h, gram, y, noise)(first_sites(axes, gram, prior))
        return Found(extrinsic(axes, cavity, prior))
