"""How commands read their flags: spellings, repeats, lists and numbers."""

import copy
from typing import Any

import click

from mpmht_jax.cli.ranges import MAX_POINTS, points


class Command(click.Command):
    """Takes flags in any letter case. It joins a repeated list, and refuses any other repeat.

    The `obj` of its context holds the flags as they were typed, under the keys of a study file.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.token_normalize_func = lambda word: word.lower().replace("_", "-")
        # Click keeps only the last value of a flag, so copies of the flags collect them all.
        collecting = click.Command(self.name, params=[copy.copy(p) for p in self.params])
        for parameter in collecting.params:
            parameter.multiple |= _takes_one(parameter)
        given, *_ = collecting.make_parser(ctx).parse_args(list(args))
        ctx.obj, joined = {}, []
        for parameter in self.params:
            flag, value = parameter.opts[0], given.get(str(parameter.name))
            if isinstance(value, list) and _takes_one(parameter):
                values = list(dict.fromkeys(value))
                if len(values) > 1 and not isinstance(parameter.type, CommaList):
                    raise click.UsageError(
                        f"{flag} is repeated, with {' and '.join(values)}; give it once, with "
                        "everything that should hold",
                        ctx,
                    )
                value = ",".join(values)
                joined += [flag, value] * (len(values) > 1)
            value = list(value) if isinstance(value, tuple) else value
            if value != [] and isinstance(value, str | list | bool):
                ctx.obj[flag.lstrip("-")] = value
        end = [*args, "--"].index("--")
        return super().parse_args(ctx, [*args[:end], *joined, *args[end:]])


def _takes_one(parameter: click.Parameter) -> bool:
    return isinstance(parameter, click.Option) and not (parameter.multiple or parameter.is_flag)


class CommaList(click.ParamType):
    """Text that may list several values."""

    name = "TEXT"


class Decibels(CommaList):
    """A value, a comma list, or an inclusive range `start:stop[:step]` or `start:step:stop`."""

    name = "DB"

    def convert(self, value: Any, param: Any, ctx: click.Context | None) -> list[float]:
        values = []
        for item in str(value).replace("−", "-").split(","):
            try:
                numbers = [float(part) for part in item.split(":")]
            except ValueError:
                numbers = []
            if not (found := numbers and points(numbers)):
                self.fail(
                    f"{value!r} is not a value (5), a list (4,5,6) or a range start:stop:step "
                    f"(4:6:0.25) of at most {MAX_POINTS} points",
                    param,
                    ctx,
                )
            values += found
        return values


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
