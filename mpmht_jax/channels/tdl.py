"""The tapped delay lines of 3GPP TR 38.901 (Tables 7.7.2-1 to -5), seen across OFDM subcarriers."""

import csv
from dataclasses import dataclass
from functools import partial
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_choice, check_number
from mpmht_jax.channels.antennas import checked_level, correlate, level_correlations, line_of_sight
from mpmht_jax.signals.draws import complex_normal


def _taps(profile: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Normalised delays, powers that sum to 1, and whether the first tap is a direct path."""
    table = resources.files("mpmht_jax.channels").joinpath("tr38901_tdl.csv").read_text("ascii")
    rows = [row for row in csv.DictReader(table.splitlines()) if row["model"] == f"TDL-{profile}"]
    delays = np.array([float(row["delay_normalized"]) for row in rows])
    powers = np.array([10 ** (float(row["power_db"]) / 10) for row in rows])
    return delays, powers / powers.sum(), rows[0]["fading"] == "LOS"


@dataclass(frozen=True)
class TDL:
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
    delay_spread: float = 100e-9
    spacing: float = 30e3
    correlation: str = "low"
    direction: str = "downlink"

    def __post_init__(self) -> None:
        object.__setattr__(self, "profile", str(self.profile).upper())
        check_choice("TDL profile", self.profile, "ABCDE")
        # The limits catch nanoseconds and kilohertz, which would pass for another channel.
        check_number("delay_spread (in seconds)", self.delay_spread, 0, 1e-3)
        check_number("spacing (in hertz)", self.spacing, 1e3, 1e9)
        object.__setattr__(self, "correlation", checked_level(self.correlation, self.direction))

    @partial(jax.jit, static_argnums=(0, 2))
    def __call__(self, key: jax.Array, shape: tuple[int, int, int]) -> jax.Array:
        """Draw `h[subcarriers, Nr, Nt]`."""
        subcarriers, antennas, streams = shape
        delays, powers, direct = _taps(self.profile)
        direct_key, scattered_key = jax.random.split(key)
        taps = correlate(
            complex_normal(scattered_key, (len(delays), antennas, streams)),
            *level_correlations(self.correlation, self.direction, antennas, streams),
        )
        if direct:
            taps = taps.at[:1].set(line_of_sight(direct_key, (1, antennas, streams), False))
        turns = np.outer(np.arange(subcarriers) * self.spacing, delays * self.delay_spread)
        response = jnp.asarray(np.sqrt(powers) * np.exp(-2j * np.pi * turns), taps.dtype)
        return jnp.einsum("fk,krt->frt", response, taps, precision="highest")
