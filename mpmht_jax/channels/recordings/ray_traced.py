"""The user's own channels as paths, each with a gain and a delay, as ray tracers save them."""

import hashlib
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.checks import check_flag, check_number
from ldpc.runtime.sharding import varying
from mpmht_jax.channels.base import Shape
from mpmht_jax.channels.grid import Grid, path_leakage, phasor, symbol_seconds
from mpmht_jax.channels.multipath import USUAL_SPACING, require_no_motion, require_spacing
from mpmht_jax.channels.recordings.band import Band
from mpmht_jax.channels.recordings.opening import LabelledArray
from mpmht_jax.channels.recordings.paths import PathTable, laid_over, open_values
from mpmht_jax.channels.recordings.recorded import Recorded
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import integers

_BLOCK_ENTRIES = 1 << 18
_CANCELLED = 1e-10  # of the power of the paths; single precision leaves little more than rounding
_COARSE = 0.1  # the relative squared change per step at which interpolation errs by about 1%


@dataclass(frozen=True, eq=False, repr=False)
class RayTraced(Recorded):
    """h(t, f) = Σ gain · exp(2πj (doppler · t − delay · f)) over the paths of a recorded sample.

    f is the distance from the middle subcarrier, and t the time since the frame's first symbol.
    The gains are in baseband. A path with gain 0 is padding, and may have any delay.

    Attributes:
        source, variable, normalize, users, zero_end: As for `Recorded`. The power is that on the
            subcarriers and symbols of a link's first transmissions.
        axes: As for `Recorded`, with `p` for the paths in place of `f`, and `s` for time steps.
        delays: Required. In seconds: a variable of `source`, a file, or an array.
        dopplers: Likewise the paths' Doppler shifts in hertz, in place of time steps.
        delay_axes: The axes of those two, unless they are the gains' own, or these without the
            time steps, the antennas or both.
        interval: The seconds between time steps, between which a slot interpolates. By default a
            step is an OFDM symbol.
        align: Whether to subtract each user's first arrival, as timing advance does. If not, the
            receiver's timing is that of delay 0.
        spacing: Without a slot, draws are subcarriers this many hertz apart.
    """

    delays: Any = None
    _: KW_ONLY
    dopplers: Any = None
    delay_axes: str | None = None
    interval: float | None = None
    align: bool = True
    spacing: float = USUAL_SPACING
    _letters: ClassVar[str] = "nusp"

    def _finish(self, source: LabelledArray) -> None:
        gains, axes = self._library.stack, str(self.axes)
        self._check_options()
        shape = tuple(size for size, x in zip(source.array.shape, axes, strict=True) if x != "c")
        tables, axes = {}, axes.replace("c", "")
        for name in ["delays"] + ["dopplers"] * (self.dopplers is not None):
            given = open_values(name, getattr(self, name), self.source)
            values = laid_over(given, self.delay_axes, shape, axes)
            if self.users:  # whose antennas then share an axis
                wide = [
                    m if x == "t" else n
                    for x, m, n in zip(axes, shape, values.array.shape, strict=True)
                ]
                values = values._replace(array=np.broadcast_to(values.array, wide))
            tables[name] = PathTable(name, self._stack(values, axes, strict=False), gains)
        if self.interval and (change := tables["delays"].change_per_step.max()) > _COARSE:
            raise ValueError(
                f"a user's gains in {gains.label} change by {change**0.5:.0%} from step to step, "
                f"and interpolation is right up to {_COARSE**0.5:.0%}; record more often, or give "
                "dopplers in place of interval and mark the time axis n"
            )
        options = self.interval, self.align, self.spacing, [x.digest for x in tables.values()]
        digest = hashlib.sha256(repr((self.fingerprint, options)).encode()).hexdigest()
        self._keep(tables=tables, digest=digest, powers={})

    def _check_options(self) -> None:
        label, steps = self._library.stack.label, self._library.stack.lengths["s"]
        if "p" not in str(self.axes) or self.delays is None:
            raise ValueError(
                f"{label} needs p for its paths in axes={self.axes!r}, and their delays, as in "
                "delays=tau; for matrices without paths, use mj.Recorded"
            )
        check_flag("align", self.align)
        self._keep(align=bool(self.align), spacing=check_number("spacing", self.spacing, 1e3, 1e9))
        if self.dopplers is not None and steps > 1:
            raise ValueError(
                f"{label} has {steps} time steps, which already hold the motion; leave out "
                "dopplers, or mark that axis n"
            )
        if self.interval is not None:
            self._keep(interval=check_number("interval", self.interval, 0, 1, strict=True))
            if steps == 1:
                raise ValueError(
                    f"interval={self.interval:g} has no effect on {label}, which has one time "
                    "step; leave it out, or mark the time axis s"
                )

    def __call__(
        self, key: jax.Array, shape: Shape, stream_powers: ArrayLike | None = None
    ) -> jax.Array:
        """Draw `h[draws, Nr, Nt]`: adjacent subcarriers of one sample, at one of its time steps."""
        require_no_motion(dopplers=self.dopplers, interval=self.interval)
        samples, band = self._samples(key, shape), self._band(shape[0], None)
        h = self._summed(samples[0], _first_step(key, band)[None], None, band)[0]
        return self._levelled(h, samples, stream_powers, band)

    def response(
        self, key: jax.Array, grid: Grid, stream_powers: ArrayLike | None = None
    ) -> jax.Array:
        """`h[symbols, subcarriers, Nr, Nt]` of one sample, from a random time step on."""
        require_spacing(self.spacing, grid.spacing)
        size, band = (grid.antennas, sum(grid.layers)), self._band(1, grid)
        samples = self._samples(key, (1, *size))
        if self._library.stack.lengths["s"] == 1:
            h = self._summed(samples[0], jnp.zeros(1, jnp.int32), grid.times, band)
        else:
            h = self._over_steps(key, samples[0], grid, band)
        whole = self._levelled(jax.lax.collapse(h, 0, 2), samples, stream_powers, band)
        shape = (len(grid.symbols), grid.subcarriers, *size)
        return jnp.broadcast_to(whole.reshape(-1, *shape[1:]), shape)

    def leakage(self, key: jax.Array, grid: Grid) -> jax.Array:
        """The share `[Nt]` of that response's power that its late and moving paths spill."""
        users, band = (
            self._samples(key, (1, grid.antennas, sum(grid.layers)))[0],
            self._band(1, grid),
        )
        last, later = self._library.stack.lengths["s"] - 1, jnp.asarray(grid.symbols[0], float)
        step = _first_step(key, band) + (later * band.pace).astype(jnp.int32)
        steps = (step.clip(max=last - 1) + jnp.arange(2, dtype=jnp.int32)).clip(0)
        gains, delays, shifts = self._paths(users, steps)
        powers = gains.real**2 + gains.imag**2
        if shifts is None:  # A path that fades leaks as one that turns and changes as much.
            both = 2 * powers.sum(0, keepdims=True)
            sine = abs(jnp.diff(gains, axis=0)) / jnp.sqrt(jnp.where(both > 0, both, 1))
            shifts = jnp.arcsin(sine.clip(max=1)) / np.pi * band.pace / symbol_seconds(grid.spacing)
        spilt = (powers * path_leakage(delays, shifts, grid.spacing)).sum((0, 2, 3)).ravel()
        total = powers.sum((0, 2, 3)).ravel()
        return spilt / jnp.where(total > 0, total, 1)

    def _band(self, draws: int, grid: Grid | None) -> Band:
        stack = self._library.stack
        steps = stack.lengths["s"]
        if grid is None:
            return Band(draws, self.spacing, steps)
        pace = symbol_seconds(grid.spacing) / self.interval if self.interval else int(steps > 1)
        needed = math.ceil((grid.span - 1) * pace - 1e-6) + 1
        if steps < needed:
            raise ValueError(
                f"{stack.label} has {steps} time steps, but the slot spans {needed} with its "
                "retransmissions; record more, give their interval, or use a smaller gap or harq"
            )
        return Band(grid.subcarriers, grid.spacing, steps - needed + 1, len(grid.symbols), pace)

    def _powers(self, band: Band | None) -> np.ndarray:
        if band is None:
            return super()._powers(band)
        known = self.__dict__["powers"]
        if band not in known:
            known[band] = self._measured(band)
        return known[band]

    def _measured(self, band: Band) -> np.ndarray:
        library, tables = self._library, self.__dict__["tables"]
        stack, powers = library.stack, np.zeros_like(library.column_gains)
        steps, paths = stack.lengths["s"], stack.lengths["p"]
        shares, size = band.step_shares(steps), _BLOCK_ENTRIES // (paths * math.prod(stack.item))
        for start in range(0, len(stack) // paths, size + 1):
            rows = np.arange(start, min(start + size + 1, len(stack) // paths))
            index = rows[:, None] * paths + np.arange(paths)
            found = band.power(library.fetch(index), *(x.beside(index) for x in tables.values()))
            np.add.at(powers, rows // steps, found.mean(1) * shares[rows % steps, None])
        over = {"stream": (), "each": (1,)}.get(str(self.normalize))
        if (powers.sum(over) <= _CANCELLED * library.column_gains.sum(over)).any():
            raise ValueError(
                f"paths of {stack.label} cancel or are absent on the link's {band.subcarriers} "
                "subcarriers, so there is no power to normalise; keep such samples as outages "
                "with normalize=mean"
            )
        return powers.clip(0)

    def _over_steps(self, key: jax.Array, users: jax.Array, grid: Grid, band: Band) -> jax.Array:
        start = _first_step(key, band)
        if not self.interval:
            return self._summed(users, start + grid.symbols, None, band)
        share, before = jnp.modf(jnp.asarray(grid.symbols, float) * band.pace)
        first = start + before.astype(jnp.int32)
        steps = jnp.concatenate([first, first + 1]).clip(max=self._library.stack.lengths["s"] - 1)
        a, b = jnp.split(self._summed(users, steps, None, band), 2)
        return a + scaled(b - a, share.reshape(-1, 1, 1, 1, 1))

    def _paths(self, users: jax.Array, steps: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
        """Gains `[steps, K, paths, Nr, antennas]`, with delays and any shifts that broadcast."""
        library, tables = self._library, self.__dict__["tables"]
        gains = library.matrices(tables["delays"].gain_numbers(users, steps))
        found = {name: table.values(library, users, steps) for name, table in tables.items()}
        delays = found["delays"]
        if self.align:
            delays = _from_first_arrival(delays, gains != 0, len(self.users or [0]))
        return gains, delays, found.get("dopplers")

    def _summed(self, users: jax.Array, steps: jax.Array, times: Any, band: Band) -> jax.Array:
        """`h[steps or times or 1, subcarriers, K, Nr, antennas]` of the samples `users[K]`."""
        (gains, delays, shifts), hertz = self._paths(users, steps), jnp.asarray(band.hertz, float)
        if shifts is not None:
            gains = gains * phasor(shifts * times.reshape(-1, 1, 1, 1, 1))
        if len(delays) == delays.shape[3] == 1:
            waves = phasor(-jnp.tensordot(hertz, delays[0, :, :, 0], 0))
            waves = jnp.broadcast_to(waves, (*waves.shape[:3], gains.shape[4]))
            return jnp.einsum("fkpt,skprt->sfkrt", waves, gains, precision="highest")

        # With a delay for each receive antenna or each step, all waves at once could fill memory.
        def add(h: jax.Array, path: Any) -> tuple[jax.Array, None]:
            gain, delay = (x[:, None] for x in path)
            return h + gain * phasor(-delay * hertz.reshape(1, -1, 1, 1, 1)), None

        zeros = jnp.zeros((len(gains), len(hertz), len(users), *gains.shape[3:]), gains.dtype)
        paths = jnp.moveaxis(gains, 2, 0), jnp.moveaxis(delays, 2, 0)
        return jax.lax.scan(add, varying(zeros, paths), paths)[0]


def _first_step(key: jax.Array, band: Band) -> jax.Array:
    return integers(key, 3, (1, 1, band.starts))[2]


def _from_first_arrival(delays: jax.Array, live: jax.Array, users: int) -> jax.Array:
    """`delays[steps, K, paths, Nr, antennas]` less the least `live` one of each user.

    The antennas of so many `users` lie side by side.
    """
    least = jnp.where(live, delays, jnp.inf).min((0, 2, 3))
    first = jnp.nan_to_num(least.reshape(len(least), users, -1).min(2), posinf=0)
    return delays - first.repeat(delays.shape[4] // users, 1)[None, :, None, None]
