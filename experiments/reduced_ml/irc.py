"""Plain MMSE-IRC: a handset that does not know of the user who shares its resource blocks."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import mpmht_jax as mj
from mpmht_jax.link.slot.allocation import rows
from mpmht_jax.receiver.estimators.covariance import residuals
from mpmht_jax.receiver.slot_front_end import pilots_of
from mpmht_jax.signals.whitening import whitening_filter


@dataclasses.dataclass(frozen=True)
class PlainIRC:
    """Whitens with the covariance of what its own pilots leave in each bundle, and runs LMMSE.

    It gets the same Wiener estimate of its own channel as the other receivers.
    """

    link: mj.SlotLink

    def __call__(self, observation: mj.Observation) -> mj.Detection:
        """LLRs for the whole grid. Those of the other user are 0."""
        own, other = self.link.users
        y, h = jax.vmap(self._whitened)(observation)
        llr = mj.LMMSE(own.bits_per_symbol)(y, h, 1.0).llr
        return mj.Detection(jnp.pad(llr, [(0, 0)] * 3 + [(0, other.width)]))

    def _whitened(self, seen: mj.Observation) -> tuple[jax.Array, jax.Array]:
        slot, layers = self.link.slot, len(self.link.users[0].stream_bits)
        h = mj.Wiener()(pilots_of(self.link, seen))[0][..., :layers]
        # A symbol without data borrows the estimate of its nearest neighbour.
        apart = abs(np.subtract.outer(range(slot.symbols), slot.data_symbols))
        h = h[apart.argmin(1)]
        left = residuals(slot, rows(seen.y, slot.dmrs_symbols), rows(h, slot.dmrs_symbols))
        left = left[:, :: 3 - slot.cdm_groups]
        left = left.reshape(len(left), int(slot.bundles[-1]) + 1, -1, self.link.rx)
        root = jax.lax.collapse(left.transpose(1, 3, 0, 2), 2)
        loading = jnp.full(len(root), 0.5 * seen.noise)
        w = whitening_filter(root / root.shape[-1] ** 0.5, loading)[np.repeat(slot.bundles, 12)]
        return (w[None] * seen.y[:, :, None]).sum(-1), (w[None, ..., None] * h[:, :, None]).sum(-2)
