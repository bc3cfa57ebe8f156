"""The clustered delay lines of 3GPP TR 38.901 (clause 7.7.1), between two panels."""

from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_choice, check_flag, check_integer
from mpmht_jax.channels import multipath
from mpmht_jax.channels.base import Shape
from mpmht_jax.channels.grid import Grid, Spread, phasor
from mpmht_jax.core.part import real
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
        """Its delay profile before the antennas' pattern, and its spectrum over all headings."""
        table, doppler = _clusters(self.profile), 0.0 if self.doppler is None else self.doppler
        delays = jnp.asarray(table["delay_normalized"], float) * self.delay_spread
        return Spread(delays, table["powers"], doppler)

    @property
    def has_direct_shift(self) -> bool:
        """Whether it has a moving direct path, whose one shift the heading decides."""
        return self.doppler is not None and _clusters(self.profile)["kind"][0] == "los"

    def places(self, key: jax.Array, layers: tuple[int, ...]) -> jax.Array:
        """Each column's place in the sector and its heading, from 0 to 1, `[2, Nt]`."""
        found = [_draws(own)[2] for own in split_key(key, len(layers))]
        return jnp.repeat(jnp.stack(found, 1), np.array(layers), 1)

    def spread_at(self, place: jax.Array) -> Spread:
        """That of one terminal, behind the antennas' pattern."""
        table = _clusters(self.profile)
        # Any coupling of the rays stands for all.
        *_, gain, speed = self._geometry(jax.random.key(0), place)
        crossed = (table["kind"] != "los") * _leak(self.profile)
        powers = scaled(gain.mean(1), table["powers"] * (1 + crossed))
        return self.spread()._replace(powers=powers / powers.sum(), shifts=speed)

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
        coupling_key, phase_key, place = _draws(key)
        azimuth, zenith, *terminal, gain, speed = self._geometry(coupling_key, place)
        paths = self._paths(phase_key, gain)
        station = _panel(azimuth, zenith, antennas, self.rows, (45, -45))
        sender = _panel(terminal[0], terminal[1], layers, 1, (0, 90))
        waves = phasor(times[:, None, None] * (self.spread().doppler * speed)[None])
        sent = (paths[:, :, :, None] * sender[:, :, None]).sum(-1)
        return jnp.einsum("scm,cmpt,cmrp->scrt", waves, sent, station, precision="highest")

    def downlink_taps(
        self, key: jax.Array, times: jax.Array, antennas: int, ports: int
    ) -> jax.Array:
        """The codebook counts all ports of one polarisation first."""
        order = np.argsort(np.arange(ports) % 2, stable=True).astype(np.int32)
        return super().downlink_taps(key, times, antennas, ports)[..., order]

    def _geometry(self, key: jax.Array, place: jax.Array) -> tuple[jax.Array, ...]:
        """Each ray's four angles, antenna power and share of `doppler`, `[clusters, rays]`."""
        turn, heading = place
        azimuth, zenith, *terminal = self._rays(key)
        azimuth += jnp.deg2rad(self.sector * (turn - 0.5))
        gain = _pattern(azimuth, zenith) if self.pattern else jnp.ones_like(azimuth)
        speed = jnp.sin(terminal[1]) * jnp.cos(terminal[0] - 2 * np.pi * heading)
        return azimuth, zenith, *terminal, gain, speed

    def _rays(self, key: jax.Array) -> jax.Array:
        """The four `_ANGLES` in radians, `[4, clusters, rays]`."""
        table, (spreads, _) = _clusters(self.profile), _CLUSTERS[self.profile]
        centres = np.stack([table[name] for name in _ANGLES])
        widths = np.outer(spreads, table["kind"] != "los")
        order = jnp.argsort(uniforms(key, (*centres.shape, len(_OFFSETS))))
        offsets = scaled(jnp.asarray(_OFFSETS, float)[order], widths[..., None])
        return jnp.deg2rad(jnp.asarray(centres[..., None], float) + offsets)

    def _paths(self, key: jax.Array, gain: jax.Array) -> jax.Array:
        """From each polarisation to each, `[clusters, rays, 2, 2]`, at antenna power `gain`."""
        table, leak = _clusters(self.profile), _leak(self.profile)
        powers = np.ones((1, len(_OFFSETS), 1, 1)) * [[1, leak], [leak, 1]] / len(_OFFSETS)
        powers = table["powers"][:, None, None, None] * powers
        turns = uniforms(key, powers.shape)
        if table["kind"][0] == "los":  # one ray, whose horizontal part changes sign
            powers[0], powers[0, 0] = 0, table["powers"][0] * np.eye(2)
            turns = turns.at[0, 0, 1, 1].set(turns[0, 0, 0, 0] + 0.5)
        gain = gain[..., None, None]
        # A slanted antenna takes half of each polarisation, and a terminal's sends one of the two.
        mean = scaled(gain, powers.sum((2, 3), keepdims=True)).sum() / 4
        return scaled(scaled(phasor(turns), np.sqrt(powers)), jnp.sqrt(gain / mean))


def _draws(key: jax.Array) -> tuple[jax.Array, ...]:
    """One terminal's keys for its rays' coupling and phases, and its place `[2]`."""
    coupling_key, phase_key, place_key = split_key(key, 3)
    return coupling_key, phase_key, uniforms(place_key, (2,))


def _leak(profile: str) -> float:
    """The power of a scattered ray in the other polarisation, over that in its own."""
    return 10 ** (-_CLUSTERS[profile][1] / 10)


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
