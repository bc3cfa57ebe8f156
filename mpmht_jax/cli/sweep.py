"""`mpmht sweep`: a BLER experiment for each value of a parameter."""

import functools
import re
from typing import Any

import click

from mpmht_jax.cli.parsing import Decibels
from mpmht_jax.cli.plans import Pending, Plan, Planned
from mpmht_jax.cli.rates import aim, bler_flags, check_run, snr_points
from mpmht_jax.cli.runtime import say, start
from mpmht_jax.core.ranges import is_whole_mcs

_WHOLE_RUN = ["snr", "ebn0", "target", "target_throughput", "out", "quiet", "backend", "seed"]
_WHOLE_RUN += ["min_errors", "max_frames", "max_seconds", "stop_below", "first_frame", "batch"]


@click.command(cls=Planned)
@click.option(
    "--over",
    required=True,
    metavar="NAME=VALUES",
    help="As gamma=0.5,1,2, rx=4:8:2 or mcs=1:4,1:13. Each value stands for {NAME} in the other "
    "flags, or else for the flag --NAME.",
)
@click.option("--moved", multiple=True, hidden=True)
@bler_flags
@click.pass_context
def sweep(
    ctx: click.Context, pending: Pending, over: str, moved: tuple[str, ...], **options: Any
) -> Plan:
    """Vary something other than the SNR.

    It shows the BLER at each --snr. Without one, or with a target, it shows the SNR that is needed.
    Over MCSs it also shows from which SNR each has the most goodput.

    \b
      mpmht sweep --over gamma=0.25:2:0.25 --scaling exponential:{gamma} --snr 5 --out runs/gamma
      mpmht sweep --over rx=4,6,8 --link 4x4-16qam --detector mpmht,lmmse --target-bler 0.1
      mpmht sweep --over mcs=1:4,1:13,1:20 --slot prbs=12 --out runs/mcs
    """
    start()
    from mpmht_jax.cli.links import build_link
    from mpmht_jax.cli.receivers import build_receivers
    from mpmht_jax.cli.report import announce, draw_sweep
    from mpmht_jax.simulation.sweep import Setup, checked_setups
    from mpmht_jax.simulation.sweep import sweep as run_sweep

    name, values = _read(over, options)
    whole = {key: options.pop(key) for key in _WHOLE_RUN}
    aim(whole)

    @functools.cache
    def build(value: float | str) -> Any:
        text = value if isinstance(value, str) else f"{value:.12g}"
        flags = _filled(ctx, options, name, dict(x.split(" -> ", 1) for x in moved).get(text, text))
        link = build_link(flags)
        return link, build_receivers(flags, link, pending)

    setups: dict[Any, Setup] = {value: build(value) for value in checked_setups(build, values)[0]}
    links = [link for link, _ in setups.values()]
    if whole["ebn0"] and len({link.ebn0_db(0) for link in links}) > 1:
        raise ValueError(f"--ebn0 means another SNR for each {name}; give --snr, or a target")
    snr, quiet, out = snr_points(whole, links[0]), whole.pop("quiet"), whole.pop("out")

    def check() -> None:
        aimed: dict[str, Any] = whole | {"target": whole["target"] or 0.1}
        for setup in setups.values():
            check_run(*setup, snr, **aimed)

    def run() -> None:
        announce(*setups[next(iter(setups))], whole["seed"], whole["backend"])
        found = run_sweep(build, list(setups), snr, name=name, out=out, progress=not quiet, **whole)
        say(f"\n{found}")
        if out:
            draw_sweep(found, out)

    return Plan(run, check, out)


def _read(over: str, options: dict[str, Any]) -> tuple[str, list[Any]]:
    """Numbers, unless a value has letters or is a whole MCS, such as `1:13`."""
    name, _, text = (part.strip() for part in over.partition("="))
    texts = [item.strip() for item in text.split(",")]
    worded = re.search(r"[^\d\s,:.eE+\-−]|\.\d*\.", re.sub("(?i)nan|inf", "", text))
    if name and all(texts) and (is_whole_mcs(name, options) or worded):
        return name, texts
    try:
        if name:
            return name, Decibels().convert(text, None, None)
    except click.BadParameter:
        pass
    raise ValueError(
        f"--over {over!r} is not NAME=VALUES, with a list or a range of at most 1000 values; "
        "write, say, gamma=0.5,1,2, rx=4:8:2 or mcs=1:4,1:13"
    )


def _filled(ctx: click.Context, options: dict[str, Any], name: str, value: str) -> dict[str, Any]:
    """The flags for one value."""

    def fill(given: Any) -> Any:
        if isinstance(given, tuple):
            return tuple(map(fill, given))
        return given.replace(f"{{{name}}}", value) if isinstance(given, str) else given

    if (filled := {key: fill(given) for key, given in options.items()}) != options:
        return filled
    for flag in ctx.command.params:
        if flag.name == name.lower().replace("-", "_") and flag.name in options:
            converted = flag.type.convert(value, flag, ctx)
            return options | {flag.name: (converted,) if flag.multiple else converted}
    raise ValueError(
        f"--over names {name}, which is no flag of the link or the receivers; write {{{name}}} "
        f"where its value belongs, as in --scaling exponential:{{{name}}}"
    )
