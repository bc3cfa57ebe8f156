"""How fast a channel changes over frequency and time, as one slot's pilots show it."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import j0, roots_laguerre

from mpmht_jax.channels.grid import Spread, symbol_seconds
from mpmht_jax.estimators.pilots import Pilots, combs
from mpmht_jax.grid.allocation import Allocation

_PERIOD = 2  # pilots, after which the signs of all ports repeat in frequency
# Three taps with the first five moments of an exponential profile.
_DELAYS, _POWERS = roots_laguerre(3)
_PHASES = np.linspace(0, 3.8, 64)  # over which J₀ falls


def with_measured_spread(pilots: Pilots) -> Pilots:
    """`pilots` with the spread that they show, and with their powers faded as this slot is."""
    found = combs(pilots)
    seen, noise = jax.lax.stop_gradient(
        (jnp.concatenate([x.seen for x in found], -1), found[0].noise)
    )
    power = len(found) * jnp.maximum((abs(seen) ** 2).mean() - noise, 0)
    fade = power / jnp.maximum(pilots.powers.sum(), jnp.finfo(power.dtype).tiny)
    return pilots._replace(spread=_spread(pilots.slot, seen, noise), powers=fade * pilots.powers)


def _spread(slot: Allocation, seen: jax.Array, noise: jax.Array) -> Spread:
    """A shifted exponential profile and a Doppler shift that fit `seen[symbols, pilots, ...]`.

    One DMRS position shows no motion, which is then left to `drift`.
    """

    def correlation(later: jax.Array, earlier: jax.Array) -> jax.Array:
        power = (abs(later) ** 2 + abs(earlier) ** 2).mean() / 2 - noise
        # In noise alone, the channel is taken to stand still.
        found = (later * earlier.conj()).mean() / jnp.maximum(power, noise).astype(seen.dtype)
        return jnp.where(power > noise, found, 1)

    along = correlation(seen[:, _PERIOD:], seen[:, :-_PERIOD])
    width = jnp.sqrt(jnp.maximum(1 / jnp.maximum(abs(along), 0.1) ** 2 - 1, 0))
    phases = width * jnp.asarray(_DELAYS, float) - jnp.angle(along) - jnp.arctan(width)
    delays = phases / (2 * np.pi * 2 * _PERIOD * 1e3 * slot.scs)
    if len(seen) == (step := slot.dmrs_length):
        return Spread(delays, _POWERS, 0.0)
    seconds = np.diff(slot.dmrs_symbols[::step]).mean() * symbol_seconds(1e3 * slot.scs)
    # 1 − J₀ grows with the square of the phase, so its root can be interpolated.
    drop = jnp.sqrt(jnp.maximum(1 - correlation(seen[step:], seen[:-step]).real, 0))
    table = (jnp.asarray(x, float) for x in (np.sqrt(1 - j0(_PHASES)), _PHASES))
    return Spread(delays, _POWERS, jnp.interp(drop, *table) / float(2 * np.pi * seconds))
