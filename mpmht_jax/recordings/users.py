"""Users from a recording that has more than a link, chosen by number."""

from typing import Any

import numpy as np

from ldpc.runtime.checks import check_integer
from mpmht_jax.recordings.opening import LabelledArray, scratch_array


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
