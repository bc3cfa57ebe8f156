"""The clustered delay lines of 3GPP TR 38.901 (clause 7.7.1), between two panels."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_choice, check_flag, check_integer
from mpmht_jax.channels import multipath
from mpmht_jax.channels.base import Shape
from mpmht_jax.channels.grid import Grid, Spread, phasor
from mpmht_jax.parts.part import real
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import split_key, uniforms

# The base station's azimuth and zenith, and the terminal's. The tables are for a downlink.
_ANGLES = ("aod_deg", "zod_deg", "aoa_deg", "zoa_deg")
# Each angle's spread within a cluster in degrees, and the cross-polarisation ratio in dB.
_CLUSTERS = {
    "A": ((5, 3, 11, 3), 10),
    "B": ((10, 3, 22, 7), 8),
    "C": ((2, 3, 15, 7), 7),
    "D": ((5, 3, 8, 3), 11),
    "E": ((5, 3, 11, 7), 8),
}
# Table 7.5-3
_OFFSETS = np.outer(
    (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551), (1, -1)
).ravel()


@cache
def _clusters(profile: str) -> dict[str, np.ndarray]:
    return multipath.read_profile("tr38901_cdl.csv", f"CDL-{profile}")


@dataclass(frozen=True)
class CDL(multipath.Multipath):
    """Clusters of 20 rays, whose phases and coupling are new in every frame.

    The base station has pairs of antennas slanted by ±45°, and a terminal has pairs of isotropic
    vertical and horizontal ones in a row. Pairs are half a wavelength apart. Each user's entries
    have mean power 1, as with ideal power control.

    Attributes:
        profile: `A`, `B` or `C` without a direct path; `D` or `E` with one.
        delay_spread: The RMS delay spread in seconds.
        doppler: In a slot, the terminal's speed over the wavelength, in hertz. It moves in a random
            horizontal direction.
        rows: The rows of the base station's panel, whose pairs are numbered row by row.
        sector: Each user's azimuths at the base station turn by a random angle within this width,
            in degrees.
        pattern: Whether the base station's antennas have the 65° beam of Table 7.3-1.
        spacing: Without a slot, the distance between two draws in hertz.
    """

    profile: str = "A"
    delay_spread: float = multipath.delay_spread_field()
    doppler: float | None = multipath.doppler_field()
    rows: int = 1
    sector: float = real(0.0, 0, 360, unit="degrees", scale=30)
    pattern: bool = True
    spacing: float = multipath.spacing_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("profile", str(self.profile).upper())
        check_choice("CDL profile", self.profile, _CLUSTERS)
        check_integer("rows", self.rows, 1, 512)
        check_flag("pattern", self.pattern)

    def spread(self) -> Spread:
        """Its delay profile before the antennas' pattern, and its Doppler shift."""
        table, doppler = _clusters(self.profile), 0.0 if self.doppler is None else self.doppler
        delays = jnp.asarray(table["delay_normalized"], float) * self.delay_spread
        return Spread(delays, table["powers"], doppler)

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[subcarriers, Nr, Nt]` for one terminal."""
        return self.response(key, Grid([0], 1, shape[0], self.spacing, shape[1], shape[2:]))[0]

    def taps(self, key: jax.Array, times: jax.Array, antennas: int, layers: int) -> jax.Array:
        """Equation 7.5-22 for each cluster, and 7.5-29 for a direct path."""
        if self.rows > 1 and antennas % (2 * self.rows):
            raise ValueError(
                f"rows={self.rows} does not fit the base station's {antennas} antennas, which come "
                f"in pairs; use a multiple of {2 * self.rows} antennas, or other rows"
            )
        coupling_key, phase_key, place_key = split_key(key, 3)
        turn, heading = uniforms(place_key, (2,))
        azimuth, zenith, *terminal = self._rays(coupling_key)
        azimuth += jnp.deg2rad(self.sector * (turn - 0.5))
        paths = self._paths(phase_key, _pattern(azimuth, zenith) if self.pattern else 1.0)
        station = _panel(azimuth, zenith, antennas, self.rows, (45, -45))
        sender = _panel(terminal[0], terminal[1], layers, 1, (0, 90))
        speed = jnp.sin(terminal[1]) * jnp.cos(terminal[0] - 2 * np.pi * heading)
        waves = phasor(times[:, None, None] * (self.spread().doppler * speed)[None])
        sent = (paths[:, :, :, None] * sender[:, :, None]).sum(-1)
        return jnp.einsum("scm,cmpt,cmrp->scrt", waves, sent, station, precision="highest")

    def downlink_taps(
        self, key: jax.Array, times: jax.Array, antennas: int, ports: int
    ) -> jax.Array:
        """The codebook counts all ports of one polarisation first."""
        order = np.argsort(np.arange(ports) % 2, stable=True).astype(np.int32)
        return super().downlink_taps(key, times, antennas, ports)[..., order]

    def _rays(self, key: jax.Array) -> jax.Array:
        """The four `_ANGLES` in radians, `[4, clusters, rays]`."""
        table, (spreads, _) = _clusters(self.profile), _CLUSTERS[self.profile]
        centres = np.stack([table[name] for name in _ANGLES])
        widths = np.outer(spreads, table["kind"] != "los")
        order = jnp.argsort(uniforms(key, (*centres.shape, len(_OFFSETS))))
        offsets = scaled(jnp.asarray(_OFFSETS, float)[order], widths[..., None])
        return jnp.deg2rad(jnp.asarray(centres[..., None], float) + offsets)

    def _paths(self, key: jax.Array, gain: Any) -> jax.Array:
        """From each polarisation to each, `[clusters, rays, 2, 2]`, at antenna power `gain`."""
        table, leak = _clusters(self.profile), 10 ** (-_CLUSTERS[self.profile][1] / 10)
        powers = np.ones((1, len(_OFFSETS), 1, 1)) * [[1, leak], [leak, 1]] / len(_OFFSETS)
        powers = table["powers"][:, None, None, None] * powers
        turns = uniforms(key, powers.shape)
        if table["kind"][0] == "los":  # one ray, whose horizontal part changes sign
            powers[0], powers[0, 0] = 0, table["powers"][0] * np.eye(2)
            turns = turns.at[0, 0, 1, 1].set(turns[0, 0, 0, 0] + 0.5)
        gain = jnp.broadcast_to(gain, powers.shape[:2])[..., None, None]
        # A slanted antenna takes half of each polarisation, and a terminal's sends one of the two.
        mean = scaled(gain, powers.sum((2, 3), keepdims=True)).sum() / 4
        return scaled(scaled(phasor(turns), np.sqrt(powers)), jnp.sqrt(gain / mean))


def _pattern(azimuth: jax.Array, zenith: jax.Array) -> jax.Array:
    """The power gain of a base station's antenna, relative to its peak."""
    sideways, upwards = (jnp.rad2deg(azimuth) + 180) % 360 - 180, jnp.rad2deg(zenith) - 90
    return 10 ** (-jnp.minimum(12 * (sideways**2 + upwards**2) / 65**2, 30) / 10)


def _panel(
    azimuth: jax.Array, zenith: jax.Array, antennas: int, rows: int, slants: tuple[int, int]
) -> jax.Array:
    """Each antenna's response `[clusters, rays, antennas, 2]` to the two polarisations."""
    pair, slant = np.divmod(np.arange(antennas), 2)
    row, column = np.divmod(pair, -(-antennas // (2 * rows)))
    upwards, sideways = jnp.cos(zenith), jnp.sin(zenith) * jnp.sin(azimuth)
    turns = scaled(upwards[..., None], row / 2) + scaled(sideways[..., None], column / 2)
    angle = np.deg2rad(slants)[slant]
    return scaled(phasor(turns)[..., None], np.stack([np.cos(angle), np.sin(angle)], -1))
