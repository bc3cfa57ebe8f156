"""The user's own channels, from a file or an array."""

import copy
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mpmht_jax.channels.base import Shape
from mpmht_jax.channels.grid import STILL, Grid, Spread
from mpmht_jax.channels.recordings.band import Band
from mpmht_jax.channels.recordings.library import Library, checked_picks, picked
from mpmht_jax.channels.recordings.opening import LabelledArray, checked_array, open_array
from mpmht_jax.channels.recordings.stack import Stack, with_axes
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.signals.draws import distinct_integers, fold_in, integers

_USERS = 2  # Its key differs from the two that `integers` splits off.
_ORIGIN_ITEMS = 256
_NORMALIZATIONS = {
    "mean": "one factor for all, so that the samples keep their differences in path loss",
    "each": "a factor per sample",
    "stream": "a factor per sample and stream, as with ideal power control",
    "none": "the gains as they are, so that the SNR is that of a channel of power 1",
}


@dataclass(frozen=True, eq=False, repr=False)
class Recorded:
    """Draws at random, with replacement, from recorded matrices.

    Every entry is read once, when the channel is built. What fits the memory budget is then kept
    on the device. A larger file is read again as the link draws from it, and must not change
    meanwhile.

    Attributes:
        source: The path of a .npy, .npz, .mat or HDF5 file, or an array.
        variable: The array to read, if the file holds several. `RE+IM` joins two.
        axes: Required. A letter per axis: `r` receive, `t` transmit, `n` samples, `c` real and
            imaginary part, `f` subcarriers, `s` OFDM symbols, `u` users. With `f`, a frame takes
            adjacent subcarriers of one sample; without a slot, it starts over if it needs more
            than there are. A slot takes consecutive symbols, and its retransmissions later ones.
        normalize: Required. How entries get mean power 1: `mean`, `each`, `stream` or `none`.
        users: The link's users, by their numbers along `u`, from 0. By default each draw takes
            different ones of one sample at random.
        zero_end: For data that end in more zeros than chance explains: `drop` if that end was
            never written, `keep` if it holds outages.
    """

    source: Any
    variable: str | None = None
    axes: str | None = None
    normalize: str | None = None
    users: Any = field(default=None, kw_only=True)
    zero_end: str | None = field(default=None, kw_only=True)
    _letters: ClassVar[str] = "nusf"

    def __post_init__(self) -> None:
        if "p" in str(self.axes) and "p" not in self._letters:
            raise ValueError(
                f"axes={self.axes!r} has paths, which need their delays; use mj.RayTraced(..., "
                "delays='tau'), or ray-traced:FILE:delays=tau on the command line"
            )
        if isinstance(self.source, str | os.PathLike):
            source = open_array(self.source, self.variable)
        elif self.variable is not None:
            raise ValueError(f"variable={self.variable!r} needs a file; drop it for an array")
        else:
            # A copy keeps the fingerprint true, but would defeat a memory map.
            array = self.source if isinstance(self.source, np.memmap) else np.array(self.source)
            source = checked_array(array, "the channel array")
        whole = Stack(source, self.axes, "axes", self._letters, "rt", strict=False)
        if isinstance(self.normalize, str):
            self._keep(normalize=self.normalize.lower())
        if self.normalize not in _NORMALIZATIONS:
            choices = "; ".join(f"{name} ({effect})" for name, effect in _NORMALIZATIONS.items())
            raise ValueError(f"normalize={self.normalize!r} for {whole.label}; choose {choices}")
        axes = str(self.axes)
        source = LabelledArray(with_axes(source, len(axes)), source.label)
        self._keep(users=checked_picks(self.users), antennas=whole.lengths["t"], taken=0)
        stack = self._stack(source, axes)
        if len(stack) >= 2**31:
            raise ValueError(f"{stack.label} holds {len(stack)} matrices; use fewer than 2**31")
        # The users of a draw are normalised together, once it is known who they are.
        later = self.normalize == "each" and self._draws_users
        library = Library(stack, "mean" if later else self.normalize, bool({*"fsp"} & {*axes}))
        if later and len(silent := library.silent_samples()):
            sample, user = divmod(silent[0], stack.lengths["u"])
            raise ValueError(
                f"user {user} of sample {sample} of {stack.label} has power 0; remove the users "
                "without a path, or keep them as outages with normalize=mean"
            )
        # A sample of the entries tells the same data under other options, without reading it all.
        some = whole.take(np.linspace(0, len(whole) - 1, _ORIGIN_ITEMS).astype(int))
        digest, origin = library.fingerprint + "-each" * later, hashlib.sha256(some.data).digest()
        self._keep(library=library, digest=digest, origin=origin, site=None)
        if self.normalize == "mean" and self.users and len(self.users) < whole.lengths["u"]:
            site = replace(self, users=None)
            self._keep(site=site, digest=f"{digest} of {site.fingerprint}")
        self._finish(source)

    def _finish(self, source: LabelledArray) -> None:
        """Read what else a subclass needs."""

    def _keep(self, **values: Any) -> None:
        self.__dict__.update(values)

    def _stack(self, source: LabelledArray, axes: str, strict: bool = True) -> Stack:
        """The items of `source`, of the users that are asked for."""
        source, axes = picked(source, axes, self.users) if self.users else (source, axes)
        if strict:  # These are the gains, which decide where their delays end too.
            self._keep(within=self._extent(Stack(source, axes, "axes", self._letters, "rt")))
        return Stack(source, axes, "axes", self._letters, "rt", strict, self.__dict__["within"])

    def _extent(self, stack: Stack) -> tuple[int, ...]:
        """How much of each axis to draw from."""
        if self.zero_end is None:
            stack.check_written("give zero_end=drop, or zero_end=keep if those are outages")
        elif self.zero_end not in ("drop", "keep"):
            raise ValueError(f"zero_end={self.zero_end!r} for {stack.label}; choose drop or keep")
        return stack.written() if self.zero_end == "drop" else stack.batch

    @property
    def fingerprint(self) -> str:
        """A digest of the matrices and their normalisation, whatever the path, format or layout."""
        return self.__dict__["digest"]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recorded) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        label = self._library.stack.label
        return f"{type(self).__name__}({label!r}, axes={self.axes!r}, normalize={self.normalize!r})"

    def __call__(
        self, key: jax.Array, shape: Shape, stream_powers: ArrayLike | None = None
    ) -> jax.Array:
        """Draw `h[draws, Nr, Nt]` for streams of `stream_powers[Nt]`, whose mean is 1."""
        lengths, draws = self._library.stack.lengths, shape[0]
        samples = index = self._samples(key, shape)
        if self._library.adjacent:  # With `s`, the draws are of one symbol of the sample.
            band = lengths["f"]
            _, start, symbol = integers(key, 3, (1, max(band - draws, 0) + 1, lengths["s"]))
            tones = (start + jnp.arange(draws, dtype=jnp.int32)) % band
            index = (samples * lengths["s"] + symbol) * band + tones[:, None]
        return self._levelled(self._library.matrices(index), samples, stream_powers)

    def response(
        self, key: jax.Array, grid: Grid, stream_powers: ArrayLike | None = None
    ) -> jax.Array:
        """`h[symbols, subcarriers, Nr, Nt]` of one sample, held along any axis that it lacks."""
        lengths, size = self._library.stack.lengths, (grid.antennas, sum(grid.layers))
        samples = self._samples(key, (1, *size))
        needs = {"s": grid.span, "f": grid.subcarriers}
        needs = {x: count if x in str(self.axes) else 1 for x, count in needs.items()}
        for axis, what in (("s", "OFDM symbols with its retransmissions"), ("f", "subcarriers")):
            if lengths[axis] < needs[axis]:
                raise ValueError(
                    f"{self._library.stack.label} has {lengths[axis]} along {axis}, but the slot "
                    f"spans {needs[axis]} {what}; record more, or use a smaller slot, gap or harq"
                )
        _, tone, symbol = integers(key, 3, [1, *(lengths[x] - needs[x] + 1 for x in "fs")])
        symbols = symbol + (grid.symbols if needs["s"] > 1 else jnp.zeros(1, jnp.int32))
        tones = tone + jnp.arange(needs["f"], dtype=jnp.int32)
        rows = samples * lengths["s"] + symbols[:, None]
        index = jax.lax.collapse(rows[:, None] * lengths["f"] + tones[None, :, None], 0, 2)
        h = self._levelled(self._library.matrices(index), samples, stream_powers)
        h = h.reshape(len(symbols), len(tones), *size)
        return jnp.broadcast_to(h, (len(grid.symbols), grid.subcarriers, *size))

    def spread(self) -> Spread | None:
        """A recording states none, unless it is held over the whole slot."""
        return None if self._library.adjacent else STILL

    def gains(
        self,
        key: jax.Array,
        shape: Shape,
        stream_powers: ArrayLike | None = None,
        grid: Grid | None = None,
    ) -> jax.Array:
        """The mean power `[draws or 1, Nt]` of each column over its sample, for the same key.

        With a `grid`, it is that of `response`.
        """
        samples, band = self._samples(key, shape), self._band(shape[0], grid)
        gains = self._column_gains(samples, band)
        control = self._control(samples, stream_powers, band)
        return gains if control is None else gains * control

    def check_users(self, streams: Sequence[int]) -> None:
        """Require that users with these `streams` each get the antennas of a recorded one."""
        antennas = self.__dict__["antennas"]
        whole = "u" not in str(self.axes) and sum(streams) == antennas
        if not whole and set(streams) != {antennas}:
            raise ValueError(
                f"with axes={self.axes!r}, each user of {self._library.stack.label} has {antennas} "
                f"antennas, but the link's users send {list(streams)} streams; give each "
                f"{antennas}, or change the axes"
            )

    def overlaps(self, other: "Recorded") -> bool:
        """Whether the two, drawn apart, could take the same recorded user."""
        apart = self.users and other.users and not {*self.users} & {*other.users}
        return not apart and self.__dict__["origin"] == other.__dict__["origin"]

    def after(self, streams: int) -> "Recorded":
        """The recording whose draws go on where one of so many `streams`, with that key, ended."""
        rest = copy.copy(self)
        rest._keep(taken=streams // self._library.stack.item[1])
        return rest

    @property
    def mean_power(self) -> float:
        """The mean power of its entries, after normalising."""
        if self.normalize == "none":
            return self._raw_power(None)
        return self._share_of_site(None)

    @property
    def holds_data(self) -> bool:
        """Whether its matrices are too many to be compiled into a program."""
        return self._library.large

    @property
    def _library(self) -> Library:
        return self.__dict__["library"]

    @property
    def _draws_users(self) -> bool:
        return "u" in str(self.axes) and not self.users

    def _samples(self, key: jax.Array, shape: Shape) -> jax.Array:
        """The library's samples `[draws or 1, K]`: of K users, or of one that has all streams."""
        lengths, taken = self._library.stack.lengths, self.__dict__["taken"]
        count = self._users_for(*shape[1:])
        samples = integers(key, 1 if self._library.adjacent else shape[0], lengths["n"])[:, None]

        def distinct(count: int, limit: int) -> jax.Array:
            def drawn(draw: jax.Array) -> jax.Array:
                return distinct_integers(fold_in(fold_in(key, _USERS), draw), count, limit)

            return jax.vmap(drawn)(jnp.arange(len(samples), dtype=jnp.int32))

        if self._draws_users:
            samples = samples * lengths["u"] + distinct(count, lengths["u"])
        elif count > 1:  # Further users are other samples.
            others = distinct(count - 1, lengths["n"] - 1)
            samples = jnp.concatenate([samples, others + (others >= samples).astype(jnp.int32)], 1)
        return samples[:, taken:]

    def _users_for(self, antennas: int, streams: int) -> int:
        """How many a draw needs, with those that are already taken."""
        stack, taken = self._library.stack, self.__dict__["taken"]
        most = 1 if self.users else stack.lengths["u" if self._draws_users else "n"]
        count, left = divmod(streams, stack.item[1])
        if antennas != stack.item[0] or left or taken + count > most:
            each = f" for each of {most} users" * self._draws_users
            raise ValueError(
                f"with axes={self.axes!r}, {stack.label} has {stack.item[0]} receive antennas and "
                f"{stack.item[1]} streams{each}, but the link has {antennas} and "
                f"{taken * stack.item[1] + streams}; change the link or the axes, in which u marks "
                "users to pick from"
            )
        return taken + count

    def _band(self, draws: int, grid: Grid | None) -> Band | None:
        """What frames use of a sample, if the library's normalisation does not cover that."""
        return None

    def _powers(self, band: Band | None) -> np.ndarray:
        """The mean power `[samples, Nt]` of the library's columns there."""
        return self._library.column_gains

    def _raw_power(self, band: Band | None) -> float:
        """Their mean in the units of the file, where one factor normalises them all."""
        return float(self._powers(band).mean() / self._library.gain.item() ** 2)

    def _share_of_site(self, band: Band | None) -> float:
        """The power of the picked users over that of all, if they keep their path loss."""
        site = self.__dict__["site"]
        return 1.0 if site is None else self._raw_power(band) / site._raw_power(band)

    def _levelled(
        self, h: jax.Array, samples: jax.Array, powers: ArrayLike | None, band: Band | None = None
    ) -> jax.Array:
        """`[draws, Nr, Nt]` from the users' `h[draws, K, Nr, antennas]`."""
        h = jax.lax.collapse(h.swapaxes(1, 2), 2)
        control = self._control(samples, powers, band)
        return h if control is None else scaled(h, jnp.sqrt(control)[:, None])

    def _column_gains(self, samples: jax.Array, band: Band | None) -> jax.Array:
        table = self._powers(band)
        layout = table.__getitem__, len(table), table.shape[1:], float
        return jax.lax.collapse(self._library.rows(("gains", band), *layout, samples), 1)

    def _control(
        self, samples: jax.Array, powers: ArrayLike | None, band: Band | None
    ) -> jax.Array | None:
        """The gain `[draws or 1, Nt or 1]` that completes the normalisation, if one must."""
        needed = band or powers is not None
        if self.normalize == "stream" and band:
            return 1 / self._column_gains(samples, band)
        if self.normalize == "each" and (needed or self._draws_users):
            gains = self._column_gains(samples, band)
        elif self.normalize == "mean" and (needed or self.__dict__["site"]):
            means = self._powers(band).mean(0) / self._share_of_site(band)
            gains = jnp.asarray(np.tile(means, (1, samples.shape[1])), float)
        else:
            return None
        return 1 / (gains if powers is None else scaled(gains, powers)).mean(1, keepdims=True)
