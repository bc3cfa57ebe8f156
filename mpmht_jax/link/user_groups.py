"""Users with the same code and streams, whose codewords go through each step together."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ldpc
from mpmht_jax.core.own_parts import same
from mpmht_jax.link.link import Link
from mpmht_jax.link.user import User
from mpmht_jax.signals.alike import in_order, places, sorted_by_kind, taken


class UserGroup(NamedTuple):
    """The M users with these `numbers` in their link. All are coded as the first is.

    Transport blocks may differ in their scrambling, which `spread` and `collect` make up for.
    """

    users: tuple[User, ...]
    numbers: tuple[int, ...]

    @property
    def first(self) -> User:
        """The one that stands for all."""
        return self.users[0]

    def spread(self, codewords: jax.Array, padding: jax.Array) -> jax.Array:
        """From `codewords[..., M, n]` to their columns `[..., vectors, M · width]` of a frame."""
        found = self.first.spread(self._rescrambled(codewords), padding).swapaxes(-3, -2)
        return jax.lax.collapse(found, found.ndim - 2)

    def collect(self, columns: jax.Array) -> jax.Array:
        """Invert `spread`, for bits or LLRs."""
        each = columns.reshape(*columns.shape[:-1], len(self.users), self.first.width)
        return self._rescrambled(self.first.collect(each.swapaxes(-3, -2)))

    def _rescrambled(self, values: jax.Array) -> jax.Array:
        if all(same(user.code, self.first.code) for user in self.users[1:]):
            return values
        sequences = np.stack([user.code.scrambling_sequence for user in self.users])
        flips = np.expand_dims(sequences != sequences[:1], tuple(range(values.ndim - 2)))
        return jnp.where(flips, values ^ 1 if values.dtype == jnp.uint8 else -values, values)


def user_groups(link: Link, counted: bool = False) -> list[UserGroup]:
    """All users of `link` by kind, or with `counted` those that are decoded."""
    kinds = [(user.counted, user.stream_bits, _unscrambled(user.code)) for user in link.users]
    found = sorted_by_kind(kinds, lambda a, b: a[:2] == b[:2] and same(a[2], b[2]))
    groups = [UserGroup(tuple(link.users[i] for i in x), tuple(x)) for x in found]
    return [group for group in groups if group.first.counted or not counted]


def split_frame(link: Link, values: jax.Array) -> list[jax.Array]:
    """Each counted kind's `[..., M, n]`, in codeword order, of `[..., vectors, total bits]`."""
    widths = [user.width for user in link.users]
    return [x.collect(taken(values, places(widths, x.numbers))) for x in user_groups(link, True)]


def joined_frame(link: Link, columns: Sequence[jax.Array]) -> jax.Array:
    """`[..., vectors, total bits]` from what `spread` gives for every kind."""
    kinds = [group.numbers for group in user_groups(link)]
    return in_order(columns, [user.width for user in link.users], kinds)


def by_user(link: Link, values: Sequence[jax.Array]) -> jax.Array:
    """`[..., counted users]` from each counted kind's `[..., M]`."""
    return in_order(values, [1] * len(link.users), [x.numbers for x in user_groups(link, True)])


def each_user(link: Link, values: Sequence[Any]) -> tuple[Any, ...]:
    """An entry for each counted user, from each counted kind's `[frames, M, ...]` or scalar."""
    found = {
        number: value[:, place] if np.ndim(value) else value
        for group, value in zip(user_groups(link, True), values, strict=True)
        for place, number in enumerate(group.numbers)
    }
    return tuple(found[number] for number in sorted(found))


def _unscrambled(code: Any) -> Any:
    if not isinstance(code, ldpc.Transport):
        return code
    plain = tuple(sent._replace(scrambling=None) for sent in code.transmissions)
    return dataclasses.replace(code, transmissions=plain)
