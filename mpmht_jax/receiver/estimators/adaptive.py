"""The Wiener filter of a real receiver, which measures the statistics that it needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_integer
from mpmht_jax.core.part import Part
from mpmht_jax.link.slot.allocation import Allocation
from mpmht_jax.receiver.estimators.delay_profile import Profile, fit_profile, pilot_whitener
from mpmht_jax.receiver.estimators.doppler import Motion, fit_motion
from mpmht_jax.receiver.estimators.drift import drift, is_blind
from mpmht_jax.receiver.estimators.pilots import Pilots, by_bundle, folded
from mpmht_jax.receiver.estimators.ports import Ports, despread, window_starts, windowed
from mpmht_jax.receiver.estimators.toeplitz import dot, energy
from mpmht_jax.receiver.estimators.wiener import least_noise
from mpmht_jax.signals.broadcasting import scaled

_USUAL_PRBS = 8


@dataclass(frozen=True)
class AdaptiveWiener(Part):
    """A Wiener filter that is told nothing but where the pilots lie.

    From each slot's pilots it measures the noise, each stream's power, and each user's delay
    profile, timing offset, Doppler spread and frequency offset. With one DMRS position, the data
    show how fast the estimate ages. It assumes independent antennas.
    Gradients pass through the filter, with these statistics held fixed.

    Attributes:
        prbs: The resource blocks of a window. Windows overlap, and each gives its middle half.
    """

    prbs: int = _USUAL_PRBS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("prbs", self.prbs, 1, 32)

    def __call__(self, pilots: Pilots) -> tuple[jax.Array, ...]:
        """The estimate, its variance and the noise, as `Estimator` describes them."""
        h, variance, noise = estimate_at(pilots.slot.data_symbols, pilots, self.prbs)
        if not is_blind(pilots):
            return h, variance, noise
        lost = drift(pilots, h[0], variance[0], noise)
        aged = jnp.outer(lost * (2 - lost), energy(h[0]).mean((0, 1)))
        return scaled(h, 1 - lost[:, None, None, None]), variance + aged[:, None], noise


class Measured(NamedTuple):
    """One slot's despread pilots `seen` and their statistics, in units of the amplitude `unit`."""

    slot: Allocation
    prbs: int
    ports: Ports
    unit: jax.Array
    seen: jax.Array
    profile: Profile
    motion: Motion

    @property
    def noise(self) -> jax.Array:
        """The variance of the noise in a resource element, with interference and distortion."""
        return self.profile.noise * self.slot.pilot_energy * self.slot.dmrs_length * self.unit**2

    @property
    def powers(self) -> jax.Array:
        """The mean power `[Nt]` of each stream's channel in this slot."""
        # The profile's own sums are low by its bias towards few paths.
        own, noise = self.profile.powers.sum(1), self.profile.noise
        share = own / (own + dot(jnp.asarray(self.ports.partners, float), own))
        heard = jax.lax.stop_gradient(energy(self.seen).mean((1, 2, 3)))
        return jnp.maximum(share * (heard - noise), 1e-3 * noise) * self.unit**2

    def estimate(self, symbols: Sequence[int]) -> tuple[jax.Array, jax.Array]:
        """`h[symbols, subcarriers, Nr, Nt]`, and its variance `[symbols, subcarriers, Nt]`."""
        slot, prbs, ports, unit, seen, profile, (modes, gains, correlation, step) = self
        starts = window_starts(slot, prbs, max(prbs // 2, 1))
        # Each subcarrier is taken from the window whose middle is nearest.
        places = np.arange(slot.subcarriers)[:, None] - 12 * starts
        window = abs(places - 6 * prbs + 0.5).argmin(1).astype(np.int32)
        place = places[np.arange(len(places)), window].astype(np.int32)

        partners = jnp.asarray(ports.partners, float)
        overlaps = energy(jnp.einsum("psm,qsn->pqmn", modes.conj(), modes, precision="highest"))
        theirs = jnp.einsum("pq,pqmn,qn->pm", partners, overlaps, gains, precision="highest")
        w = pilot_whitener(ports, profile, gains, theirs)
        lags = np.subtract.outer(np.arange(12 * prbs), np.arange(0, 12 * prbs, 2))
        by_offset = profile.correlation(np.stack([lags, lags - 1]))
        cross = by_offset[np.arange(len(seen), dtype=np.int32), ports.offsets.astype(np.int32)]
        whitened = dot(cross[:, None], w.conj().mT)

        by_mode = jnp.einsum(
            "psm,pskc->pmkc", modes.conj(), windowed(seen, starts, prbs), precision="highest"
        )
        h = dot(whitened, dot(w, by_mode))
        h = h.reshape(*h.shape[:3], len(starts), -1)[:, :, place, window]
        in_time = dot(correlation[:, np.array(symbols, np.int32)], modes)
        terms = [in_time[:, :, m, None, None] * h[:, m, None] for m in range(h.shape[1])]

        powers = profile.powers.sum(1)
        explained = dot(energy(in_time), energy(whitened).sum(-1))[..., place]
        # The signs over time part two ports only as far as the channel stands still.
        leaked = dot(jnp.asarray(ports.crossing, float), powers * step / 2)
        variance = jnp.maximum(powers[:, None, None] - explained, 0) + leaked[:, None, None]
        h, variance = (jnp.moveaxis(x, 0, -1) for x in (sum(terms[1:], terms[0]), variance))
        return scaled(h, unit), variance * unit**2


def estimate_at(
    symbols: Sequence[int], pilots: Pilots, prbs: int = _USUAL_PRBS
) -> tuple[jax.Array, ...]:
    """The estimate at any `symbols`, its variance and the noise."""

    def of_band(pilots: Pilots) -> tuple[jax.Array, ...]:
        measured = measure(pilots, prbs)
        return *measured.estimate(symbols), measured.noise

    return by_bundle(of_band, pilots)


def measure(pilots: Pilots, prbs: int = _USUAL_PRBS) -> Measured:
    """What `pilots.y` shows, whatever the other fields claim. It skips odd bundles."""
    pilots = folded(pilots)[0][0]
    slot, ports, prbs = pilots.slot, Ports.of(pilots), min(prbs, pilots.slot.prbs)
    seen = despread(pilots, ports)
    unit = jax.lax.stop_gradient(jnp.sqrt(energy(seen).mean()))
    seen = scaled(seen, 1 / jnp.where(unit > 0, unit, 1))
    windows = windowed(jax.lax.stop_gradient(seen), window_starts(slot, prbs, prbs), prbs)
    floor = least_noise(prbs, slot) * jnp.finfo(unit.dtype).eps / slot.dmrs_length
    profile = fit_profile(windows, ports, jnp.asarray(floor, float))
    motion = fit_motion(windows, ports, profile, slot, seen.shape[-1])
    return Measured(slot, prbs, ports, unit, seen, profile, motion)
