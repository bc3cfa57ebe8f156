"""What stands between a real receiver and the ideal one: interference and imperfect knowledge."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ldpc.runtime.checks import check_flag, check_integer
from mpmht_jax.parts.part import Part, real
from mpmht_jax.signals.draws import complex_normal
from mpmht_jax.signals.whitening import whiten


@dataclass(frozen=True)
class ImperfectCSI(Part):
    """The receiver has an old, noisy look at the channel and takes its LMMSE estimate.

    It sees ρ·h + √(1 − ρ²)·w + e, with w and e white and new for each channel draw.

    Attributes:
        error: A part of the variance of e that does not fall with the SNR.
        pilots: Orthogonal pilots per stream, which add σ²/pilots to it; 0 adds nothing.
        correlation: ρ, between the channel when it was measured and when it is used.
        aware: Whether the detector is told the error's variance, as further noise.
    """

    error: float = real(0.0, 0)
    pilots: int = 0
    correlation: float = real(1.0, 0, 1)
    aware: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("pilots", self.pilots, 0)
        check_flag("aware", self.aware)

    def estimate(
        self, key: jax.Array, h: jax.Array, noise: jax.Array, powers: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Estimate `h[..., Nr, Nt]`, which has unit power, from pilots sent at `powers[Nt]`.

        Returns the estimate, and the variance that the detector should add to the noise.
        """
        rho = self.correlation
        measurement = self.error + (noise / (self.pilots * powers) if self.pilots else 0 * powers)
        disturbance = (1 - rho**2) + measurement
        seen = rho * h + jnp.sqrt(disturbance) * complex_normal(key, h.shape)
        leaked = (powers * disturbance / (1 + measurement)).sum()
        return seen * (rho / (1 + measurement)), leaked if self.aware else 0 * leaked


@dataclass(frozen=True)
class Interference(Part):
    """Gaussian interferers on Rayleigh channels that change when the link's does.

    Attributes:
        inr_db: Their total power at each antenna over the noise power.
        streams: How many there are.
        samples: Snapshots from which the covariance is estimated; 0 if it is known.
        irc: Whether the receiver whitens. If not, it takes interference for white noise.
    """

    inr_db: float = real(10.0, -100, 60)
    streams: int = 1
    samples: int = 0
    irc: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("streams", self.streams, 1, 64)
        check_integer("samples", self.samples, 0, 1024)
        check_flag("irc", self.irc)

    def disturb(
        self, key: jax.Array, y: jax.Array, h: jax.Array, noise: jax.Array, leaked: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Add interference to `y[draws, held, Nr]`; return the detector's `y`, `h` and noise.

        `leaked` is white noise that the detector allows for but that snapshots do not contain.
        """
        (draws, held, rx), inr = y.shape, 10 ** (self.inr_db / 10)
        keys = [jax.random.fold_in(key, part) for part in range(4)]
        paths = complex_normal(keys[0], (draws, 1, rx, self.streams))
        paths *= jnp.sqrt(noise * inr / self.streams)

        def arriving(key: jax.Array, count: int) -> jax.Array:
            return (paths * complex_normal(key, (draws, count, 1, self.streams))).sum(-1)

        y += arriving(keys[1], held)
        if not self.irc:
            return y, h, noise * (1 + inr) + leaked
        if self.samples:
            thermal = jnp.sqrt(noise) * complex_normal(keys[2], (draws, self.samples, rx))
            snapshots = (arriving(keys[3], self.samples) + thermal) / self.samples**0.5
            root = snapshots.swapaxes(-1, -2)[:, None]
            # Few snapshots understate the weak directions, or miss them. This loading offsets
            # that, and vanishes as their number grows.
            white = noise * rx / self.samples
        else:
            root, white = paths, noise
        covariance = jnp.einsum("...ik,...jk->...ij", root, root.conj(), precision="highest")
        y, h = whiten(y, h, covariance + (white + leaked) * jnp.eye(rx))
        return y, h, jnp.ones_like(noise)
