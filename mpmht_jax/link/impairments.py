"""What stands between a real receiver and the ideal one: interference and imperfect knowledge."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ldpc.runtime.checks import check_flag, check_integer
from mpmht_jax.channels.base import checked_channel
from mpmht_jax.core.part import Part, child, real
from mpmht_jax.signals.broadcasting import amplitude, like, scaled
from mpmht_jax.signals.draws import complex_normal


@dataclass(frozen=True)
class ImperfectCSI(Part):
    """The receiver has an old, noisy look at the channel and takes its LMMSE estimate.

    It sees ρ·h + √(1 − ρ²)·w + e, with w and e white and new for each channel draw. w has the
    mean power of h.

    Attributes:
        error: A part of the variance of e, relative to h's, that does not fall with the SNR.
        pilots: Orthogonal pilots per stream, which add σ²/pilots to it; 0 adds nothing.
        correlation: ρ, between the channel when it was measured and when it is used.
        aware: Whether the detector is told the error's variance, as further noise.
    """

    error: float = real(0.0, 0, scale=1e-3)
    pilots: int = 0
    correlation: float = real(1.0, 0, 1)
    aware: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("pilots", self.pilots, 0)
        check_flag("aware", self.aware)

    def estimate(
        self,
        key: jax.Array,
        h: jax.Array,
        noise: jax.Array,
        powers: jax.Array,
        gains: ArrayLike = 1.0,
    ) -> tuple[jax.Array, jax.Array]:
        """Estimate `h[..., Nr, Nt]` from pilots sent at `powers[Nt]`.

        `gains[..., 1, Nt]` is the mean power of each column, which the receiver knows. Returns the
        estimate, and the variance `[...]` that the detector should add to the noise.
        """
        rho, gains = self.correlation, jnp.atleast_2d(jnp.asarray(gains, h.real.dtype))
        powers, alive = like(powers, gains), gains > 0
        # Relative to its column's gain, so that a gain and an SNR that cancel change nothing.
        measurement = self.error + jnp.zeros_like(gains * powers)
        if self.pilots:
            measurement += noise / jnp.where(alive, gains, 1) / (self.pilots * powers)
        disturbance = (1 - rho) * (1 + rho) + measurement
        seen = scaled(h, rho) + scaled(
            complex_normal(key, h.shape), amplitude(gains) * amplitude(disturbance)
        )
        leaked = (powers * gains * (disturbance / (1 + measurement))).sum((-2, -1))
        return scaled(seen, rho / (1 + measurement)), leaked if self.aware else 0 * leaked


@dataclass(frozen=True)
class Interference(Part):
    """Interferers that send Gaussian noise, in a slot also on the pilots' symbols.

    Attributes:
        inr_db: Their total power at each antenna over the noise power.
        streams: How many there are.
        samples: Snapshots from which the covariance is estimated; 0 if it is known. In a slot they
            are the nearest resource elements of the pilots' symbols.
        irc: Whether the receiver whitens. If not, it takes interference for white noise.
        channel: In a slot, their channel. By default they fade as the link's channel does if that
            varies over the slot, and are otherwise on Rayleigh channels that change when it does.
    """

    inr_db: float = real(10.0, -100, 60)
    streams: int = 1
    samples: int = 0
    irc: bool = True
    channel: Any = child(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("streams", self.streams, 1, 64)
        check_integer("samples", self.samples, 0, 1024)
        check_flag("irc", self.irc)
        if self.channel is not None:
            self._set("channel", checked_channel(self.channel))


def add_interference(
    other: Interference | None, key: jax.Array, y: jax.Array, noise: jax.Array
) -> tuple[jax.Array, Any, Any]:
    """`y[draws, held, Nr]` with interference, and the interferers and snapshots of `PlainGenie`."""
    if other is None:
        return y, None, None
    (draws, held, rx), inr = y.shape, 10 ** (other.inr_db / 10)
    keys = [jax.random.fold_in(key, part) for part in range(4)]
    paths = complex_normal(keys[0], (draws, 1, rx, other.streams))
    paths = scaled(paths, jnp.sqrt(noise * inr / other.streams))

    def arriving(key: jax.Array, count: int) -> jax.Array:
        return (paths * complex_normal(key, (draws, count, 1, other.streams))).sum(-1)

    y += arriving(keys[1], held)
    if not other.samples:
        return y, paths[:, 0], None
    thermal = scaled(complex_normal(keys[2], (draws, other.samples, rx)), jnp.sqrt(noise))
    return y, paths[:, 0], (arriving(keys[3], other.samples) + thermal).swapaxes(-1, -2)
