"""The user's own channels as paths, each with a gain and a delay, as ray tracers save them."""

import hashlib
import math
import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ldpc.runtime.checks import check_flag, check_number
from ldpc.runtime.varying import varying
from mpmht_jax.channels.base import Shape
from mpmht_jax.channels.grid import Grid, phasor, symbol_seconds
from mpmht_jax.channels.multipath import USUAL_SPACING
from mpmht_jax.channels.path_table import PathTable
from mpmht_jax.channels.recorded import Recorded
from mpmht_jax.recordings.opening import LabelledArray
from mpmht_jax.recordings.path_values import laid_over, open_values
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import integers

_LATE_SECONDS = 1e-6
_COARSE = 0.1  # the relative squared change per step at which interpolation errs by about 1%


@dataclass(frozen=True, eq=False, repr=False)
class RayTraced(Recorded):
    """h(t, f) = Σ gain · exp(2πj (doppler · t − delay · f)) over the paths of a recorded sample.

    f is the distance from the middle subcarrier, and t the time since the frame's first symbol.
    The gains are in baseband. A path with gain 0 is padding, and may have any delay.

    Attributes:
        source, variable, normalize, users: As for `Recorded`. The powers of paths add.
        axes: As for `Recorded`, with `p` for the paths in place of `f`, and `s` for time steps.
        delays: Required. In seconds: a variable of `source`, a file, or an array.
        dopplers: Likewise the paths' Doppler shifts in hertz, in place of time steps.
        delay_axes: The axes of those two, unless they are the gains' own, or these without the
            time steps, the antennas or both.
        interval: The seconds between time steps, between which a slot interpolates. By default a
            step is an OFDM symbol.
        align: Whether to subtract each user's first arrival, as timing advance does.
        spacing: Without a slot, draws are subcarriers this many hertz apart.
    """

    delays: Any = None
    _: KW_ONLY
    dopplers: Any = None
    delay_axes: str | None = None
    interval: float | None = None
    align: bool = False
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
            tables[name] = PathTable(
                name, self._stack(values, axes, strict=False), gains, len(self.users or [0])
            )
        late = tables["delays"].earliest[np.isfinite(tables["delays"].earliest)].max(initial=0)
        if late > _LATE_SECONDS and not self.align:
            warnings.warn(
                f"a user's first path in {gains.label} arrives after {late * 1e6:.3g} µs, but "
                "channel estimators expect it at 0; give align=true to subtract it",
                stacklevel=4,
            )
        if self.interval and (change := tables["delays"].change_per_step) > _COARSE:
            warnings.warn(
                f"the gains in {gains.label} change by {change**0.5:.0%} from step to step, which "
                "is too much to interpolate well; record more often, or give dopplers",
                stacklevel=4,
            )
        options = self.interval, self.align, self.spacing, [x.digest for x in tables.values()]
        digest = hashlib.sha256(repr((self.fingerprint, options)).encode()).hexdigest()
        self._keep(tables=tables, digest=digest)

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
        for name in ("dopplers", "interval"):
            if getattr(self, name) is not None:
                raise ValueError(
                    f"{name} has no effect on a link without a time axis; add --slot "
                    "(mj.SlotLink), or leave it out"
                )
        samples = self._samples(key, shape)
        step = integers(key, 3, (1, 1, self._library.stack.lengths["s"]))[2:]
        h = self._summed(samples[0], step, None, _centred(shape[0], self.spacing))[0]
        return self._levelled(h, samples, stream_powers)

    def response(
        self, key: jax.Array, grid: Grid, stream_powers: ArrayLike | None = None
    ) -> jax.Array:
        """`h[symbols, subcarriers, Nr, Nt]` of one sample, from a random time step on."""
        if self.spacing not in (USUAL_SPACING, grid.spacing):
            raise ValueError(
                f"the channel's spacing={self.spacing:g} has no effect in a slot; leave it out, "
                "and set the slot's scs"
            )
        size, hertz = (grid.antennas, sum(grid.layers)), _centred(grid.subcarriers, grid.spacing)
        samples, steps = self._samples(key, (1, *size)), self._library.stack.lengths["s"]
        if steps == 1:
            h = self._summed(samples[0], jnp.zeros(1, jnp.int32), grid.times, hertz)
        else:
            h = self._over_steps(key, samples[0], grid, hertz)
        whole = self._levelled(jax.lax.collapse(h, 0, 2), samples, stream_powers)
        shape = (len(grid.symbols), grid.subcarriers, *size)
        return jnp.broadcast_to(whole.reshape(-1, *shape[1:]), shape)

    def _over_steps(self, key: jax.Array, users: jax.Array, grid: Grid, hertz: Any) -> jax.Array:
        stack = self._library.stack
        per_symbol = symbol_seconds(grid.spacing) / self.interval if self.interval else 1
        steps, needed = stack.lengths["s"], math.ceil((grid.span - 1) * per_symbol - 1e-6) + 1
        if steps < needed:
            raise ValueError(
                f"{stack.label} has {steps} time steps, but the slot spans {needed} with its "
                "retransmissions; record more, give their interval, or use a smaller gap or harq"
            )
        start = integers(key, 3, (1, 1, steps - needed + 1))[2]
        if not self.interval:
            return self._summed(users, start + grid.symbols, None, hertz)
        share, before = jnp.modf(jnp.asarray(grid.symbols, float) * per_symbol)
        first = start + before.astype(jnp.int32)
        a, b = (self._summed(users, (first + i).clip(max=steps - 1), None, hertz) for i in (0, 1))
        return a + scaled(b - a, share.reshape(-1, 1, 1, 1, 1))

    def _summed(self, users: jax.Array, steps: jax.Array, times: Any, hertz: Any) -> jax.Array:
        """`h[steps or times or 1, subcarriers, K, Nr, antennas]` of the samples `users[K]`."""
        library, tables = self._library, self.__dict__["tables"]
        gains = library.matrices(tables["delays"].gain_numbers(users, steps))
        delays = tables["delays"].values(library, users, steps, self.align)
        if "dopplers" in tables:
            shifts = tables["dopplers"].values(library, users, steps)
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


def _centred(count: int, spacing: float) -> jax.Array:
    return jnp.asarray((np.arange(count) - count // 2) * spacing, float)
