"""The base of the delay lines, which have a response over time and frequency."""

import csv
import operator
from abc import abstractmethod
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.channels.base import ChannelModel
from mpmht_jax.channels.grid import Grid, Spread, phasor
from mpmht_jax.core.part import real
from mpmht_jax.signals.alike import joined_columns, sorted_by_kind
from mpmht_jax.signals.draws import split_key

USUAL_DELAY_SPREAD, USUAL_SPACING = 100e-9, 30e3
MAX_DOPPLER = 5000


# The limits catch nanoseconds and kilohertz, which would pass for another channel.
def delay_spread_field(default: float | None = USUAL_DELAY_SPREAD) -> Any:
    """The field of an RMS delay spread."""
    return real(default, 0, 1e-3, unit="seconds", scale=1e-8)


def spacing_field() -> Any:
    """The field of a distance between subcarriers."""
    return real(USUAL_SPACING, 1e3, 1e9, unit="hertz", scale=1e3)


def doppler_field() -> Any:
    """The field of a greatest Doppler shift."""
    return real(None, 0, MAX_DOPPLER, unit="hertz", scale=20)


class Multipath(ChannelModel):
    """A subclass writes `spread` and `taps`."""

    doppler: float | None
    spacing: float

    @abstractmethod
    def spread(self) -> Spread:
        """Its delay profile and Doppler shift, which an estimator may use."""

    @abstractmethod
    def taps(self, key: jax.Array, times: jax.Array, antennas: int, layers: int) -> jax.Array:
        """One user's gains `[times, taps, Nr, layers]` at the delays of `spread`."""

    def downlink_taps(
        self, key: jax.Array, times: jax.Array, antennas: int, ports: int
    ) -> jax.Array:
        """Likewise from a base station to a terminal's `antennas`. By default it is reciprocal."""
        return self.taps(key, times, ports, antennas).mT

    def response(self, key: jax.Array, grid: Grid) -> jax.Array:
        """`h[symbols, subcarriers, Nr, Nt]`, in which each transmitter fades on its own."""
        one = self.downlink_taps if grid.direction == "downlink" else self.taps
        taps = joined_columns(
            lambda user, key, _: one(key, grid.times, grid.antennas, grid.layers[user]),
            sorted_by_kind(grid.layers, operator.eq),
            split_key(key, len(grid.layers)),
            [None] * len(grid.layers),
        )
        delays = jnp.asarray(self.spread().delays, float)
        waves = phasor(-jnp.outer(grid.frequencies, delays))
        return jnp.einsum("fl,slrt->sfrt", waves, taps, precision="highest")

    def check(self, antennas: int, streams: int) -> None:
        """Without a slot there is no time."""
        require_no_motion(doppler=self.doppler)


def require_no_motion(**options: float | None) -> None:
    """Refuse those of `options` that are given, on a link without a slot."""
    for name in (name for name, value in options.items() if value is not None):
        raise ValueError(
            f"{name} has no effect on a link without a time axis; add --slot (mj.SlotLink), or "
            "leave it out"
        )


def require_spacing(spacing: Any, of_slot: float) -> None:
    """Refuse a channel's own subcarrier `spacing`, unless it is the default or the slot's."""
    if isinstance(spacing, float) and spacing not in (USUAL_SPACING, of_slot):
        raise ValueError(
            f"the channel's spacing={spacing:g} has no effect in a slot; leave it out, and set "
            "the slot's scs"
        )


def read_profile(file: str, model: str) -> dict[str, np.ndarray]:
    """The columns of a standard's table for one model, with `powers` that sum to 1."""
    text = resources.files("mpmht_jax.channels").joinpath("tables", file).read_text("ascii")
    rows = [row for row in csv.DictReader(text.splitlines()) if row["model"] == model]
    words = ("model", "fading", "kind")
    table = {x: np.array([row[x] for row in rows], str if x in words else float) for x in rows[0]}
    powers = 10 ** (table["power_db"] / 10)
    return table | {"powers": powers / powers.sum()}
