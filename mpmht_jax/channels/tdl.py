"""The tapped delay lines of 3GPP TR 38.901 (Tables 7.7.2-1 to -5) and TS 38.104 (Annex G)."""

from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_choice
from mpmht_jax.channels import multipath
from mpmht_jax.channels.antennas import UNSAID, at_level, checked_level, line_of_sight
from mpmht_jax.channels.base import Shape
from mpmht_jax.channels.grid import JAKES_SHIFTS, Spread, phasor
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, split_key, uniforms

_FIXED = ("A30", "B100", "C300")
_WAVES = 16
_DIRECT_SHIFT = 0.7  # of the greatest


@cache
def _taps(profile: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Delays, in seconds if they are fixed; powers; and whether the first tap is a direct path."""
    if profile in _FIXED:
        table = multipath.read_profile("ts38104_tdl.csv", f"TDL{profile}")
        return table["delay_ns"] * 1e-9, table["powers"], False
    table = multipath.read_profile("tr38901_tdl.csv", f"TDL-{profile}")
    return table["delay_normalized"], table["powers"], bool(table["fading"][0] == "LOS")


@dataclass(frozen=True)
class TDL(multipath.Multipath):
    """One set of taps per frame. Without a slot, the draws are adjacent subcarriers.

    The direct path of D and E is one plane wave, as in `Rician`.

    Attributes:
        profile: `A`, `B` or `C` without a direct path; `D` or `E` with one; or `A30`, `B100` or
            `C300`, whose delays are fixed.
        delay_spread: The RMS delay spread in seconds.
        spacing: The distance between two draws in hertz. A slot has its own.
        correlation: The 3GPP antenna correlation of the scattered taps, as `Kronecker.level`.
        direction: `downlink` or `uplink`, for `correlation`. A slot has its own.
        doppler: In a slot, the greatest Doppler shift in hertz, of Jakes's spectrum. A direct path
            has 0.7 of it.
    """

    profile: str = "A"
    delay_spread: float = multipath.delay_spread_field()
    spacing: float = multipath.spacing_field()
    correlation: str = "low"
    direction: str = UNSAID
    doppler: float | None = multipath.doppler_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("profile", str(self.profile).upper())
        check_choice("TDL profile", self.profile, (*"ABCDE", *_FIXED))
        given, usual = self.delay_spread, multipath.USUAL_DELAY_SPREAD
        if self.profile in _FIXED and isinstance(given, float) and abs(given / usual - 1) > 1e-6:
            raise ValueError(
                f"delay_spread={given:g} has no effect on {self.profile}, whose delays are fixed; "
                f"leave it out, or use profile {self.profile[0]}"
            )
        level, direction = checked_level(self.correlation, self.direction)
        self._set("correlation", level)
        self._set("direction", direction)

    def spread(self) -> Spread:
        """Its delay profile and Doppler spectrum."""
        delays, powers, direct = _taps(self.profile)
        unit = 1.0 if self.profile in _FIXED else self.delay_spread
        doppler = 0.0 if self.doppler is None else self.doppler
        shifts = None
        if direct and self.doppler is not None:
            shifts = np.tile(JAKES_SHIFTS, (len(delays), 1))
            shifts[0] = _DIRECT_SHIFT
        return Spread(jnp.asarray(delays, float) * unit, powers, doppler, shifts)

    def taps(self, key: jax.Array, times: jax.Array, antennas: int, layers: int) -> jax.Array:
        """Those of an uplink."""
        return self._fading(key, times, (antennas, layers), "uplink")

    def downlink_taps(
        self, key: jax.Array, times: jax.Array, antennas: int, ports: int
    ) -> jax.Array:
        """The levels of correlation are not reciprocal."""
        return self._fading(key, times, (antennas, ports), "downlink")

    def _fading(
        self, key: jax.Array, times: jax.Array, size: tuple[int, int], direction: str
    ) -> jax.Array:
        """Each tap is a sum of Gaussian waves from evenly spaced angles, with a random offset.

        It is therefore exactly Rayleigh, has exactly Jakes's correlation, and goes on for ever.
        """
        (_, powers, direct), turns = _taps(self.profile), times * self.spread().doppler
        direct_key, scattered_key, offset_key = split_key(key, 3)
        offsets = uniforms(offset_key, (len(powers), 1)) + jnp.arange(_WAVES, dtype=float)[None]
        waves = phasor(turns[:, None, None] * jnp.cos(np.pi / _WAVES * offsets)[None])
        gains = complex_normal(scattered_key, (len(powers), _WAVES, *size))
        if self.correlation != "low":
            gains = at_level(gains, self.correlation, direction)
        taps = scaled(jnp.einsum("slm,lmrt->slrt", waves, gains, precision="highest"), _WAVES**-0.5)
        if direct:
            path = line_of_sight(direct_key, (1, *size), False)
            taps = taps.at[:, 0].set(phasor(_DIRECT_SHIFT * turns)[:, None, None] * path)
        return scaled(taps, np.sqrt(powers)[:, None, None])

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[subcarriers, Nr, Nt]`."""
        subcarriers, antennas, streams = shape
        delays, powers, direct = _taps(self.profile)
        direct_key, scattered_key = split_key(key)
        white = complex_normal(scattered_key, (len(delays), antennas, streams))
        taps = at_level(white, self.correlation, self.direction)
        if direct:
            taps = taps.at[:1].set(line_of_sight(direct_key, (1, antennas, streams), False))
        unit = 1.0 if self.profile in _FIXED else self.delay_spread
        step = jnp.asarray(delays, float) * (self.spacing * unit) % 1
        turns = jnp.outer(jnp.arange(subcarriers, dtype=float), step) % 1
        response = scaled(jnp.exp(jax.lax.complex(0 * turns, -2 * np.pi * turns)), np.sqrt(powers))
        return jnp.einsum("fk,krt->frt", response, taps, precision="highest")
