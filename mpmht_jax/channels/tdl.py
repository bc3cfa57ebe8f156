"""The tapped delay lines of 3GPP TR 38.901 (Tables 7.7.2-1 to -5), seen across OFDM subcarriers."""

import csv
from dataclasses import dataclass
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_choice
from mpmht_jax.channels.antennas import checked_level, correlate, level_roots, line_of_sight
from mpmht_jax.channels.base import ChannelModel, Shape
from mpmht_jax.parts.part import real
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import complex_normal, split_key


def _taps(profile: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Normalised delays, powers that sum to 1, and whether the first tap is a direct path."""
    table = resources.files("mpmht_jax.channels").joinpath("tr38901_tdl.csv").read_text("ascii")
    rows = [row for row in csv.DictReader(table.splitlines()) if row["model"] == f"TDL-{profile}"]
    delays = np.array([float(row["delay_normalized"]) for row in rows])
    powers = np.array([10 ** (float(row["power_db"]) / 10) for row in rows])
    return delays, powers / powers.sum(), rows[0]["fading"] == "LOS"


@dataclass(frozen=True)
class TDL(ChannelModel):
    """One set of taps per frame; the draws are its response on adjacent subcarriers.

    The cyclic prefix is taken to cover every delay. The direct path of D and E is one plane wave,
    as in `Rician`.

    Attributes:
        profile: `A`, `B` or `C` without a direct path; `D` or `E` with one.
        delay_spread: The RMS delay spread in seconds.
        spacing: The distance between two draws in hertz.
        correlation: The 3GPP antenna correlation of the scattered taps, as `Kronecker.level`.
        direction: `downlink` or `uplink`, for `correlation`.
    """

    profile: str = "A"
    # The limits catch nanoseconds and kilohertz, which would pass for another channel.
    delay_spread: float = real(100e-9, 0, 1e-3, unit="seconds")
    spacing: float = real(30e3, 1e3, 1e9, unit="hertz")
    correlation: str = "low"
    direction: str = "downlink"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("profile", str(self.profile).upper())
        check_choice("TDL profile", self.profile, "ABCDE")
        level, direction = checked_level(self.correlation, self.direction)
        self._set("correlation", level)
        self._set("direction", direction)

    def draw(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draw `h[subcarriers, Nr, Nt]`."""
        subcarriers, antennas, streams = shape
        delays, powers, direct = _taps(self.profile)
        direct_key, scattered_key = split_key(key)
        taps = correlate(
            complex_normal(scattered_key, (len(delays), antennas, streams)),
            *level_roots(self.correlation, self.direction, antennas, streams),
        )
        if direct:
            taps = taps.at[:1].set(line_of_sight(direct_key, (1, antennas, streams), False))
        step = jnp.asarray(delays, float) * (self.spacing * self.delay_spread) % 1
        turns = jnp.outer(jnp.arange(subcarriers, dtype=float), step) % 1
        response = scaled(jnp.exp(jax.lax.complex(0 * turns, -2 * np.pi * turns)), np.sqrt(powers))
        return jnp.einsum("fk,krt->frt", response, taps, precision="highest")
