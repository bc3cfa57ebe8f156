"""Recorded `y`, `h` and noise, found in their files and matched vector by vector."""

import itertools
import math
import os
import re
from numbers import Number
from typing import Any

import numpy as np

from ldpc.runtime.checks import check_flag, check_number
from mpmht_jax.channels.recordings.opening import LabelledArray, open_array
from mpmht_jax.channels.recordings.stack import Stack

Path = str | os.PathLike[str]

_FILE = re.compile(r"(.+\.(?:npy|npz|mat|h5|hdf5))(?::(.+))?", re.IGNORECASE)


def locate(name: str, given: Path | None, source: Path | None) -> tuple[Path, str | None]:
    """The file and variable of `given`: `FILE`, `FILE:VARIABLE`, or a variable of `source`."""
    if isinstance(given, os.PathLike):
        return given, None
    if not isinstance(given, str | None):
        raise ValueError(f"{name} is a {type(given).__name__}; give a file or a variable's name")
    if given is not None and (match := _FILE.fullmatch(given)):
        return match[1], match[2]
    if source is not None:
        return source, given or name
    if given is None:
        raise ValueError(f"{name} is missing; give it, or one file that holds y, h and noise")
    return given, None


class Capture:
    """The vectors of a recording, each with its channel and its noise variance.

    Attributes:
        paths: The files that are read.
        batch: The shape over which the vectors lie.
    """

    def __init__(
        self,
        source: Path | None,
        y: Path | None,
        h: Path | None,
        noise: Any,
        y_axes: str | None,
        h_axes: str | None,
        keep_zero_end: bool,
    ) -> None:
        check_flag("keep_zero_end", keep_zero_end)
        self.paths: list[Path] = []

        def find(name: str, given: Path | None) -> LabelledArray:
            path, variable = locate(name, given, source)
            self.paths.append(path)
            return open_array(path, variable, usual=name)

        samples, channels = find("y", y), find("h", h)
        if y_axes is None and h_axes is None:
            y_axes, h_axes = _usual_axes(samples, channels)
        y_axes, h_axes = (a.lower() if isinstance(a, str) else a for a in (y_axes, h_axes))
        self._y = Stack(samples, y_axes, "y_axes", "n", "r")
        self._h = Stack(channels, h_axes, "h_axes", "n", "rt")
        if self._y.item[0] != self._h.item[0]:
            raise ValueError(
                f"{samples.label} has {self._y.item[0]} receive antennas (shape "
                f"{samples.array.shape}, y_axes={y_axes!r}), but {channels.label} has "
                f"{self._h.item[0]} (shape {channels.array.shape}, h_axes={h_axes!r}); "
                "correct the axes"
            )
        if isinstance(noise, Number):
            check_number("noise", noise, 0, strict=True)
            variances = LabelledArray(np.asarray(noise, float), "noise")
        else:
            variances = find("noise", noise)
        count = variances.array.ndim
        if variances.matlab and _align(variances.array.shape, self._y.batch) is None:
            count = max(count, len(self._y.batch))  # it may have lost trailing axes of length 1
        self._noise = Stack(variances, "n" * count, "its axes", "n", "")
        self.batch, self.streams = self._y.batch, self._h.item[1]
        self._shapes = [_aligned(stack, self._y) for stack in (self._h, self._noise)]
        for stack in () if keep_zero_end else (self._y, self._h):
            stack.check_written(
                "to get LLRs for the zeros too, give keep_zero_end=True or --keep-zero-end"
            )

    def __len__(self) -> int:
        return len(self._y)

    def take(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`y[len(index), Nr]` and `h[len(index), Nr, Nt]`, in units of the noise amplitude."""
        place = np.unravel_index(index, (1, *self.batch))
        h, noise = (
            stack.take(np.ravel_multi_index(place, (1, *shape), mode="clip"))
            for stack, shape in zip((self._h, self._noise), self._shapes, strict=True)
        )
        if (wrong := (noise.real <= 0) | (noise.imag != 0)).any():
            raise ValueError(
                f"{self._noise.label} holds {np.real_if_close(noise[wrong][0], 0.5)}; give the "
                "variance of one complex sample, which is positive and not in dB"
            )
        sigma = np.sqrt(noise.real)
        return self._y.take(index) / sigma[:, None], h / sigma[:, None, None]


def _usual_axes(y: LabelledArray, h: LabelledArray) -> tuple[str, str]:
    """The axes of `y[..., Nr]` and `h[..., Nr, Nt]`, if the shapes allow no other likely order."""
    a, b = y.array.shape, h.array.shape
    # MATLAB drops trailing axes of length 1: one stream, and then one antenna.
    shapes = [
        (a + (1,) * i, b + (1,) * j)
        for i, j in itertools.product(range(1 + y.matlab), range(1 + 2 * h.matlab))
    ]
    fitting = [(u, v) for u, v in shapes if _fits_last(u, v)]
    u, v = fitting[0] if fitting else (a, b)
    last = _antennas_last(u, v)
    first = "r" + "n" * (len(a) - 1), "rt" + "n" * (len(b) - 2)
    fits_first = len(b) > 1 and a[:1] == b[:1] and _align(b[2:], a[1:]) is not None
    found = f"{y.label} has shape {a} and {h.label} has shape {b}"
    options = [_as_options(axes) for axes in (last, first)]
    if fitting and (first == last or not fits_first):
        for other in (x for x in fitting if (u, v) != (a, b) and x[1][-2:] != v[-2:]):
            raise ValueError(
                f"{found}, which is ambiguous; give {options[0]} for one stream and {u[-1]} "
                f"antennas, or {_as_options(_antennas_last(*other))} for one antenna"
            )
        return last
    if fitting:
        raise ValueError(
            f"{found}, which is ambiguous; give {options[0]} if the antennas come last, or "
            f"{options[1]} if they come first"
        )
    advice = (
        "correct the arrays, or give y_axes and h_axes, a letter per axis: n for vectors, r for "
        "receive antennas, t for streams, c for real and imaginary part"
    )
    if fits_first:
        advice = f"if the antennas come first, give {options[1]}"
    raise ValueError(f"{found}, which is not y[..., Nr] and h[..., Nr, Nt]; {advice}")


def _antennas_last(y: tuple[int, ...], h: tuple[int, ...]) -> tuple[str, str]:
    return "n" * (len(y) - 1) + "r", "n" * (len(h) - 2) + "rt"


def _as_options(axes: tuple[str, str]) -> str:
    return f"y_axes={axes[0]} and h_axes={axes[1]}"


def _fits_last(y: tuple[int, ...], h: tuple[int, ...]) -> bool:
    return len(h) > 1 and y[-1:] == h[-2:-1] and _align(h[:-2], y[:-1]) is not None


def _align(shape: tuple[int, ...], batch: tuple[int, ...]) -> tuple[int, ...] | None:
    """`shape` with an axis for each of `batch`, of that length or 1; None if there is none.

    Broadcasting is stricter than NumPy's, which would guess where a missing axis belongs.
    """
    if math.prod(shape) == 1:
        return (1,) * len(batch)
    if len(shape) == len(batch) and all(m in (1, n) for m, n in zip(shape, batch, strict=True)):
        return shape
    return batch if [m for m in shape if m != 1] == [n for n in batch if n != 1] else None


def _aligned(stack: Stack, y: Stack) -> tuple[int, ...]:
    shape = _align(stack.batch, y.batch)
    if shape is None:
        raise ValueError(
            f"{y.label} has {y.batch} vectors, but {stack.label} has {stack.batch} values for "
            "them; give one for all, or the same axes with length 1 wherever a value is shared"
        )
    return shape
