"""`mpmht bler` and `mpmht ber`: error rates against SNR."""

import dataclasses
from typing import Any

import click

from ldpc.runtime.checks import check_integer, user_path
from mpmht_jax.cli import flags
from mpmht_jax.cli.parsing import Decibels
from mpmht_jax.cli.plans import Pending, Plan, Planned, check_fit
from mpmht_jax.cli.runtime import say, start


def _rate_flags(rate: str) -> flags.Decorator:
    return flags.group(
        flags.link,
        flags.receivers,
        click.option("--snr", type=Decibels(), help="5, 4,5,6 or 4:6:0.25.  [default: search]"),
        click.option("--ebn0", type=Decibels(), help="The same as Eb/N0, in place of --snr."),
        click.option(
            f"--target-{rate}",
            "target",
            type=click.FloatRange(0, 1, min_open=True, max_open=True),
            help="State the SNR for this rate, and each receiver's gain over the first.",
        ),
        flags.stop_rules(min_errors=100, max_frames=100_000),
        flags.seed_and_backend,
        click.option(
            "--out", type=user_path, metavar="DIR", help="A run folder, saved as the run goes."
        ),
    )


bler_flags = flags.group(
    _rate_flags("bler"),
    click.option(
        "--target-throughput",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        help="In a slot: as --target-bler, for a throughput such as 0.7.",
    ),
)


@click.command(cls=Planned)
@bler_flags
def bler(pending: Pending, **options: Any) -> Plan:
    """Measure the coded block error rate.

    \b
      mpmht bler --link 4x4-16qam --detector mpmht,mpmht-soft,lmmse --snr 11:13:0.25 --out runs/a
      mpmht bler --streams 4 --rx 8 --modulation 64qam --code nr:1728:2304 --target-bler 0.01
      mpmht bler --link G-FR1-A7-3 --detector lmmse,mpmht-soft --target-throughput 0.7
    """
    start()
    from mpmht_jax.cli.links import build_link

    aim(options)
    return _measure(build_link(options), options, pending, usual_target=0.1)


@click.command(cls=Planned)
@_rate_flags("ber")
@flags.count("--vectors", 32, "Vectors per frame, without a slot. Any wrong bit is a block error.")
def ber(pending: Pending, vectors: int, **options: Any) -> Plan:
    """Measure the uncoded bit error rate of the detectors' hard decisions.

    \b
      mpmht ber --streams 4 --modulation 64qam --detector sphere:clip=0,mpmht,qr-zf --snr 20:32:2
    """
    start()
    from mpmht_jax.cli.links import build_link
    from mpmht_jax.link.codes import Uncoded

    if options["code"]:
        raise ValueError(f"ber is uncoded, so --code {options['code']} has no use; run mpmht bler")
    check_integer("--vectors", vectors, 1, 4096)
    link = build_link(options)
    once: dict[str, Any] = {"harq": 1} if link.transmissions else {}
    vectors = link.vectors if once else vectors
    users = [dataclasses.replace(user, code=Uncoded(vectors * user.width)) for user in link.users]
    uncoded = dataclasses.replace(link, users=tuple(users), **once)
    return _measure(uncoded, options, pending, usual_target=1e-3)


def aim(options: dict[str, Any]) -> None:
    """Turn `--target-throughput` into a target and a metric."""
    if throughput := options.pop("target_throughput"):
        if options["target"]:
            raise click.UsageError("--target-bler and --target-throughput clash; give one of them")
        options |= {"target": throughput, "metric": "throughput"}


def snr_points(options: dict[str, Any], link: Any) -> list[float] | None:
    """Take `--snr` or `--ebn0`."""
    snr, ebn0 = options.pop("snr"), options.pop("ebn0")
    if snr and ebn0:
        raise click.UsageError("--snr and --ebn0 say the same thing; give one of them")
    return [value - link.ebn0_db(0) for value in ebn0] if ebn0 else snr


def check_run(link: Any, receivers: Any, snr: Any, backend: str | None, **options: Any) -> None:
    """Check what `simulate` would, without running it."""
    from mpmht_jax.simulation.labels import label_setup
    from mpmht_jax.simulation.results.metrics import check_metric
    from mpmht_jax.simulation.simulate import check_options

    check_options(snr, **options)
    check_metric(options.get("metric", "bler"), label_setup(link, receivers))
    check_fit(link, receivers, backend)


def _measure(link: Any, options: dict[str, Any], pending: Pending, usual_target: float) -> Plan:
    from mpmht_jax.cli.receivers import build_receivers
    from mpmht_jax.cli.report import announce, draw_run, print_counts
    from mpmht_jax.simulation.results.gains import gains_table
    from mpmht_jax.simulation.simulate import simulate

    snr, asked, metric = snr_points(options, link), options["target"], options.get("metric")
    receivers, options["target"] = build_receivers(options, link, pending), asked or usual_target
    progress, out = not options.pop("quiet"), options.pop("out")

    def run() -> None:
        announce(link, receivers, options["seed"], options["backend"])
        results = simulate(link, receivers, snr, out=out, progress=progress, **options)
        print_counts(results)
        if asked or not snr:
            say(f"\n{gains_table(results, options['target'], metric)}")
        if out:
            draw_run(results, out, metric)

    return Plan(run, lambda: check_run(link, receivers, snr, **options), out)
