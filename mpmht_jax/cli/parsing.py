"""How commands read their flags: spellings, repeats, lists and numbers."""

import copy
from typing import Any

import click

from mpmht_jax.core.ranges import MAX_POINTS, points

Flags = dict[str, Any]


def take(flags: Flags, *names: str) -> Flags:
    """Remove `names` from `flags`, and return those that were given."""
    return {name: value for name in names if (value := flags.pop(name, None)) is not None}


class Command(click.Command):
    """Takes flags in any letter case. It joins a repeated list, and refuses any other repeat.

    The `obj` of its context holds the flags as they were typed, under the keys of a study file.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.token_normalize_func = lambda word: word.lower().replace("_", "-")
        return super().parse_args(ctx, args)

    def make_parser(self, ctx: click.Context) -> Any:
        # Click keeps only the last value of a flag, so copies of the flags collect them all.
        own, copies = self.get_params(ctx), list(map(copy.copy, self.get_params(ctx)))
        for parameter in copies:
            parameter.multiple |= _takes_one(parameter)
        parser = click.Command(self.name, params=copies, add_help_option=False).make_parser(ctx)
        collect = parser.parse_args

        def parse_args(args: list[str]) -> Any:
            given, rest, order = collect(args)
            ctx.obj = {}
            for parameter in own:
                flag, value = parameter.opts[0], given.get(str(parameter.name))
                if isinstance(value, list) and _takes_one(parameter):
                    given[str(parameter.name)] = value = _joined(ctx, parameter, value)
                value = list(value) if isinstance(value, tuple) else value
                if value != [] and isinstance(value, str | list | bool):
                    ctx.obj[flag.lstrip("-")] = value
            return given, rest, [own[copies.index(parameter)] for parameter in order]

        parser.parse_args = parse_args  # type: ignore[method-assign]
        return parser


def _joined(ctx: click.Context, parameter: click.Parameter, values: list[str]) -> str:
    values = list(dict.fromkeys(values))
    if len(values) > 1 and not isinstance(parameter.type, CommaList):
        raise click.UsageError(
            f"{parameter.opts[0]} is repeated, with {' and '.join(values)}; give it once, with "
            "everything that should hold",
            ctx,
        )
    return ",".join(values)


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
