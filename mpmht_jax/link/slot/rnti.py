"""An identity for each user, whose scrambling keeps a neighbour's block from passing its CRC."""

import dataclasses
import itertools
from collections.abc import Sequence

import ldpc
from mpmht_jax.link.user import User

RNTI_STEP = 2**15
"""The scrambler starts from RNTI · 2¹⁵ + n_ID (TS 38.211, 6.3.1.1)."""


class _Free(int):
    """A scrambler's start whose RNTI the user has left to us."""


def with_free_rnti(code: ldpc.Transport, rnti: int) -> ldpc.Transport:
    """`code` with an RNTI that a link may change again."""
    sent = tuple(
        x._replace(scrambling=_Free(rnti * RNTI_STEP + (x.scrambling or 0) % RNTI_STEP))
        for x in code.transmissions
    )
    return dataclasses.replace(code, transmissions=sent)


def free_rnti(user: User) -> int | None:
    """The RNTI that we chose for `user`, if we did."""
    start = _start(user)
    return start // RNTI_STEP if isinstance(start, _Free) else None


def with_distinct_rntis(users: Sequence[User]) -> tuple[User, ...]:
    """Number the users that were given no RNTI from 1 on, leaving out those of the others."""
    taken = {(_start(user) or 0) // RNTI_STEP for user in users if not free_rnti(user)}
    unused = (rnti for rnti in itertools.count(1) if rnti not in taken)
    return tuple(
        dataclasses.replace(user, code=with_free_rnti(user.code, next(unused)))
        if free_rnti(user)
        else user
        for user in users
    )


def _start(user: User) -> int | None:
    return user.code.transmissions[0].scrambling if isinstance(user.code, ldpc.Transport) else None
