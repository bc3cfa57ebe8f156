"""The delays or Doppler shifts of paths, laid over the axes of their gains."""

import os

import numpy as np

from mpmht_jax.recordings.opening import LabelledArray, checked_array, open_array
from mpmht_jax.recordings.stack import with_axes

_FILE_ENDINGS = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def open_values(name: str, given: object, source: object) -> LabelledArray:
    """`given` is a variable of the file `source`, a file of its own, or an array."""
    if isinstance(given, os.PathLike) or str(given).lower().endswith(_FILE_ENDINGS):
        found = open_array(given)  # type: ignore[arg-type]
    elif not isinstance(given, str):
        array = given if isinstance(given, np.memmap) else np.array(given)
        found = checked_array(array, f"the array of {name}")
    elif isinstance(source, str | os.PathLike):
        found = open_array(source, given)
    else:
        raise ValueError(f"{name}={given!r} names a variable, but there is no file; pass an array")
    if found.array.dtype.kind == "c":
        raise ValueError(f"{found.label} is complex; give real {name}")
    return found


def laid_over(
    values: LabelledArray, own_axes: str | None, shape: tuple[int, ...], axes: str
) -> LabelledArray:
    """A view of `values` with the `axes` of gains of this `shape`, which have no `c`.

    It has length 1 along the antennas or the time steps, if it is the same for all of them.
    """
    tried = [own_axes] if own_axes else _usual_axes(axes)
    fits = {x: view for x in tried if (view := _aligned(values, x, shape, axes)) is not None}
    if len({view.shape for view in fits.values()}) != 1:
        fault = f"could have the axes {' or '.join(fits)}" if fits else "does not fit"
        raise ValueError(
            f"{values.label} has shape {values.array.shape} and {fault}, for gains of shape "
            f"{shape} with axes={axes!r}; give a letter of those for each of its axes, as in "
            "delay_axes=np"
        )
    view = next(iter(fits.values()))
    varying = {"n", "u", "p", *(x for x, size in zip(axes, view.shape, strict=True) if size > 1)}
    whole = [size if x in varying else 1 for x, size in zip(axes, shape, strict=True)]
    return LabelledArray(np.broadcast_to(view, whole), values.label)


def _usual_axes(axes: str) -> list[str]:
    """The gains' own, without the time, without the antennas, or without both."""
    centres = axes
    for letter in "rt":
        centres = "".join(centres.rsplit(letter, 1))
    return list(dict.fromkeys(y for x in (axes, centres) for y in (x, x.replace("s", ""))))


def _aligned(
    values: LabelledArray, own_axes: str, shape: tuple[int, ...], axes: str
) -> np.ndarray | None:
    """The k-th axis with a letter goes to the gains' k-th with that letter."""
    array = with_axes(values, len(own_axes))
    fewer = all(own_axes.count(x) <= axes.count(x) for x in own_axes)
    if array.ndim != len(own_axes) or "p" not in own_axes or not fewer:
        return None
    free = {x: [place for place, letter in enumerate(axes) if letter == x] for x in axes}
    places = [free[letter].pop(0) for letter in own_axes]
    missing = tuple(place for place in range(len(axes)) if place not in places)
    view = np.expand_dims(array.transpose(np.argsort(places)), missing)
    sizes = zip(view.shape, shape, axes, strict=True)
    return view if all(a == b or (a == 1 and x != "p") for a, b, x in sizes) else None
