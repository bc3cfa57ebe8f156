"""How commands read their flags: spellings, repeats, lists and numbers."""

import copy
import math
import warnings
from typing import Any

import click

_MAX_POINTS = 1000


class Command(click.Command):
    """Takes flags in any letter case, and says when a repeated one drops a value.

    The `obj` of its context holds the flags as they were typed, under the keys of a study file.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.token_normalize_func = lambda word: word.lower().replace("_", "-")
        # Click keeps only the last value of a flag, so copies of the flags collect them all.
        collecting = click.Command(self.name, params=[copy.copy(p) for p in self.params])
        single = [
            p
            for p in collecting.params
            if isinstance(p, click.Option) and not (p.multiple or p.is_flag)
        ]
        for option in single:
            option.multiple = True
        given, *_ = collecting.make_parser(ctx).parse_args(list(args))
        for option in single:
            _warn_if_dropped(option, given.get(str(option.name), []))
        ctx.obj = _given_flags(self, ctx, args)
        return super().parse_args(ctx, args)


def _given_flags(command: click.Command, ctx: click.Context, args: list[str]) -> dict[str, Any]:
    given, *_ = command.make_parser(ctx).parse_args(list(args))
    found = {p.opts[0].lstrip("-"): given.get(str(p.name)) for p in command.params}
    listed = {key: list(x) if isinstance(x, tuple) else x for key, x in found.items()}
    return {key: x for key, x in listed.items() if x != [] and isinstance(x, str | list | bool)}


def _warn_if_dropped(option: click.Option, values: list[str]) -> None:
    if dropped := [value for value in dict.fromkeys(values) if value != values[-1]]:
        flag, fix = option.opts[0], "give it once"
        if isinstance(option.type, CommaList):
            fix = f"for all of them, write {flag} {','.join(dict.fromkeys(values))}"
        warnings.warn(
            f"{flag} is repeated, which keeps {values[-1]} and drops {' and '.join(dropped)}; "
            f"{fix}",
            stacklevel=2,
        )


class CommaList(click.ParamType):
    """Text that may list several values."""

    name = "TEXT"


class Decibels(CommaList):
    """A value, a comma list, or an inclusive range `start:stop[:step]`."""

    name = "DB"

    def convert(self, value: Any, param: Any, ctx: click.Context | None) -> list[float]:
        points, flag = [], param.opts[0] if param else "the range"
        for item in str(value).replace("−", "-").split(","):
            matlab = None
            try:
                numbers = [float(part) for part in item.split(":")]
                matlab = _matlab_reading(numbers)
                points += (found := _expand(numbers))
            except ValueError:
                self.fail(
                    f"{value!r} is not a value (5), a list (4,5,6) or a rising range of at most "
                    f"{_MAX_POINTS} points with a positive step (4:6:0.25)"
                    + (f". Ranges are start:stop:step. {matlab}" if matlab else ""),
                    param,
                    ctx,
                )
            # Of the two orders, the likelier has the smaller step.
            if matlab and numbers[1] < numbers[2]:
                listed = ", ".join(f"{point:g}" for point in found)
                warnings.warn(
                    f"{flag} {item} is read as start:stop:step, which gives {listed} dB. {matlab}",
                    stacklevel=2,
                )
        return points


def _expand(numbers: list[float]) -> list[float]:
    numbers = numbers * 2 if len(numbers) == 1 else numbers
    start, stop, step = [*numbers, 1.0] if len(numbers) == 2 else numbers
    if not all(map(math.isfinite, numbers)) or not 0 <= stop - start < step * _MAX_POINTS:
        raise ValueError(numbers)
    steps = int((stop - start) / step + 1e-9)
    # `0:2.5` with no step means both ends to `train`, so the end is kept.
    tail = [stop] if len(numbers) == 2 and start + steps < stop - 1e-9 else []
    return [start + i * step for i in range(steps + 1)] + tail


def _matlab_reading(numbers: list[float]) -> str | None:
    """What MATLAB makes of a range, and how to write that; None unless it has several points."""
    if len(numbers) != 3 or not numbers[1]:
        return None
    start, step, stop = numbers
    if not 1 <= (steps := (stop - start) / step + 1e-9) < _MAX_POINTS:
        return None
    low, high = sorted((start, stop if step > 0 else start + int(steps) * step))
    return (
        f"For MATLAB's start:step:stop, {int(steps) + 1} points from {start:g} to {stop:g} dB, "
        f"write {low:g}:{high:g}:{abs(step):g}"
    )


class Count(click.ParamType):
    """A whole number, which may be written as `1e6`."""

    name = "N"

    def convert(self, value: Any, param: Any, ctx: click.Context | None) -> int:
        for read in (int, float):
            try:
                if (number := read(str(value))) == int(number):
                    return int(number)
            except (ValueError, OverflowError):
                continue
        self.fail(f"{value!r} is not a whole number, such as 1000 or 1e6", param, ctx)
