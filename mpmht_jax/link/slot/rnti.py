"""An identity for each user, whose scrambling keeps a neighbour's block from passing its CRC."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import ldpc
from mpmht_jax.link.user import User

RNTI_STEP = 2**15
"""The scrambler starts from RNTI · 2¹⁵ + n_ID (TS 38.211, 6.3.1.1)."""


def with_distinct_rntis(users: Sequence[User]) -> tuple[User, ...]:
    """Number the users that were given no RNTI from 1 on, leaving out those of the others."""
    taken = {_rnti(user) for user in users if _rnti(user) != user.chosen_rnti}
    unused = (rnti for rnti in itertools.count(1) if rnti not in taken)
    return tuple(_with_rnti(x, next(unused)) if _rnti(x) == x.chosen_rnti else x for x in users)


def _rnti(user: User) -> int:
    start = isinstance(user.code, ldpc.Transport) and user.code.transmissions[0].scrambling
    return (start or 0) // RNTI_STEP


def _with_rnti(user: User, rnti: int) -> User:
    sent = tuple(
        x._replace(scrambling=rnti * RNTI_STEP + x.scrambling % RNTI_STEP)
        for x in user.code.transmissions
    )
    return replace(user, code=replace(user.code, transmissions=sent), chosen_rnti=rnti)
