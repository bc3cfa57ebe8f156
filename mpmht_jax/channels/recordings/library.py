"""The matrices behind `Recorded`: chosen, checked, digested, normalised, and on the device."""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.arrayfiles.variables import scratch_array
from ldpc.runtime.checks import check_integer
from ldpc.runtime.layout import width
from ldpc.runtime.programs import compiled
from mpmht_jax.channels.recordings.opening import LabelledArray
from mpmht_jax.channels.recordings.stack import Stack
from mpmht_jax.core.tile_sizes import Work

_CONSTANT_ENTRIES = 1 << 16  # more would slow the compiler down


class Library:
    """The matrices of a `Stack`, checked, digested and normalised.

    Each user of each sample is a sample here. The powers of its paths add, as in an endless band.
    """

    def __init__(self, stack: Stack, normalize: str, adjacent: bool) -> None:
        self.stack, self.adjacent = stack, adjacent
        samples, band = len(stack) // stack.per_sample, stack.per_sample
        self._paths = stack.lengths.get("p", 1)
        digest = hashlib.sha256(repr((samples, band, stack.item, normalize, adjacent)).encode())
        if stack.lengths["s"] > 1:
            digest.update(f"{stack.lengths['s']} symbols".encode())
        if stack.lengths["u"] > 1:
            digest.update(f"{stack.lengths['u']} users".encode())
        rows = samples if normalize in ("each", "stream") else 1
        power = np.zeros((rows, 1, stack.item[1] if normalize == "stream" else 1))
        for index, h in stack.blocks():
            digest.update((h + 0).astype("<c16").data)  # Adding zero turns -0 into 0.
            energy = (h.real**2 + h.imag**2).mean(
                1 if normalize == "stream" else (1, 2), keepdims=True
            )
            np.add.at(power, index // band % rows, energy * (rows * self._paths / len(stack)))
        usable = (power > 0) & np.isfinite(power)
        if not usable.all():
            sample, _, stream = np.argwhere(~usable)[0]
            part = {"each": f"sample {sample}", "stream": f"stream {stream} of sample {sample}"}
            raise ValueError(
                f"{part.get(normalize, 'all')} of {stack.label} has power "
                f"{power[sample, 0, stream]:g}; remove the samples without a path, or keep them "
                "as outages with normalize=mean"
            )
        self.gain = np.ones_like(power) if normalize == "none" else power**-0.5
        self.fingerprint = digest.hexdigest()
        self._tables: dict[tuple, jax.Array] = {}

    def fetch(self, index: np.ndarray) -> np.ndarray:
        """The normalised matrices `[*index.shape, Nr, Nt]`."""
        h = self.stack.take(index.ravel()).reshape(*index.shape, *self.stack.item)
        return h * self.gain[index // self.stack.per_sample % len(self.gain)]

    @property
    def large(self) -> bool:
        """Whether the matrices are too many to be a constant of a program."""
        return len(self.stack) * math.prod(self.stack.item) > _CONSTANT_ENTRIES

    def matrices(self, index: jax.Array) -> jax.Array:
        """`fetch`, for traced numbers."""
        return self.rows("matrices", self.fetch, len(self.stack), self.stack.item, complex, index)

    def silent_samples(self) -> np.ndarray:
        """The numbers of those without any power."""
        return np.flatnonzero(~self.column_gains.any(1))

    @functools.cached_property
    def column_gains(self) -> np.ndarray:
        """The mean power `[samples, Nt]` of each column."""
        band = self.stack.per_sample
        gains = np.zeros((len(self.stack) // band, self.stack.item[1]))
        for index, h in self.stack.blocks():
            np.add.at(gains, index // band, (h.real**2 + h.imag**2).mean(1) / band)
        return gains * self._paths * self.gain[:, 0] ** 2

    def rows(
        self,
        name: Hashable,
        fetch: Callable[[np.ndarray], np.ndarray],
        count: int,
        item: tuple[int, ...],
        kind: type,
        index: jax.Array,
    ) -> jax.Array:
        """Rows of a table of `count`: from the device if it fits there, and else from the host."""
        dtype, entries = jnp.result_type(kind), math.prod(item)
        if count * entries > width(Work.RECORDING, dtype.itemsize):
            return jax.pure_callback(
                lambda index: fetch(np.asarray(index)).astype(dtype),
                jax.ShapeDtypeStruct(index.shape + item, dtype),
                index,
                vmap_method="expand_dims",
            )
        key = name, dtype, jax.sharding.get_abstract_mesh()  # an array keeps the mesh of its making
        if key not in self._tables:
            # Whole rows, since an accelerator would pad two small last axes many times over.
            table, step = np.empty((count, entries), dtype), max(_CONSTANT_ENTRIES // entries, 1)
            for start in range(0, count, step):
                part = np.arange(start, min(start + step, count))
                table[part] = fetch(part).reshape(-1, entries)
            with jax.ensure_compile_time_eval():
                self._tables[key] = jnp.asarray(table)
        return _take(self._tables[key], index).reshape(index.shape + item)


@compiled
def _take(table: jax.Array, index: jax.Array) -> jax.Array:
    return table.at[index].get(mode="promise_in_bounds")


def checked_picks(users: Any) -> tuple[int, ...] | None:
    """The numbers in `users`: one, or a sequence."""
    if users is None:
        return None
    listed = np.asarray(users, object).ravel().tolist()
    hint = ", for each of a list such as (0, 3), or on the command line users=0-3"
    picks = tuple(check_integer("users", number, 0, hint=hint) for number in listed)
    if not picks or len(set(picks)) < len(picks):
        raise ValueError(f"users={users!r} is not allowed; name one or more users, each once")
    return picks


def picked(source: LabelledArray, axes: str, picks: tuple[int, ...]) -> tuple[LabelledArray, str]:
    """Those users' antennas side by side, with its axes. `source` has an axis for each letter."""
    places = [place for place, letter in enumerate(axes) if letter == "u"]
    if not places:
        raise ValueError(f"users={picks} needs an axis u to pick from, and axes={axes!r} has none")
    array = np.moveaxis(source.array, places, range(len(places)))
    shape = array.shape[: len(places)]
    found = scratch_array((len(picks), *array.shape[len(places) :]), array.dtype)
    for row, number in enumerate(picks):
        check_integer("users", number, 0, int(np.prod(shape)) - 1, f", for {source.label}")
        found[row] = array[np.unravel_index(number, shape)]
    return LabelledArray(found, source.label), "t" + axes.replace("u", "")
