"""`mpmht decode`: transport blocks from received slots."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from ldpc.runtime.checks import user_path
from mpmht_jax.cli import flags
from mpmht_jax.cli.plans import Pending, Plan, Planned
from mpmht_jax.cli.runtime import say, start


@click.command(cls=Planned)
@click.argument("file")
@click.option("--slot", help="Its grid, as prbs=12:first-prb=3:number=7:n-id=500.")
@click.option("--link", metavar="PRESET", help="Or a reference channel, such as G-FR1-A7-3.")
@click.option("--mcs", metavar="TABLE:INDEX", help="Such as 1:14.")
@click.option("--streams", type=int, help="Layers.  [default: 1]")
@click.option("--user", multiple=True, help="One user: 'mcs=1:14 streams=2 rnti=17 data-id=552'.")
@click.option("--axes", metavar="LETTERS", help="s symbols, f subcarriers, r antennas, n slots.")
@click.option("--consecutive", is_flag=True, help="The slots' numbers count up.")
@click.option("--noise", type=float, help="The variance of one sample.  [default: measure it]")
@click.option(
    "--estimator", default="adaptive", show_default=True, help="Or ls, or wiener:DELAY:DOPPLER."
)
@click.option("--covariance", help="estimated, to reject interference.")
@click.option("--detector", default="mpmht-soft", show_default=True, help="Such as kbest:k=32.")
@click.option("--scaling", default="none", show_default=True, help="linear:0.5, or a trained file.")
@click.option("--passes", default="1", show_default=True, help="Rounds of detection and decoding.")
@flags.passes
@flags.decoder
@click.option("--out", type=user_path, metavar="FILE.npz|FILE.mat", help="Where to write it all.")
def decode(
    pending: Pending,
    file: str,
    axes: str | None,
    consecutive: bool,
    noise: float | None,
    out: Path | None,
    **options: Any,
) -> Plan:
    """Decode received 5G slots.

    FILE, or FILE:VARIABLE, holds a complex grid y[..., symbols, subcarriers, Nr]: the allocation
    alone, or its whole carrier.

    \b
      mpmht decode capture.mat --slot prbs=12:first-prb=3 --mcs 1:14
      mpmht decode grids.npy --slot prbs=51:n-id=7 --user "mcs=1:9 rnti=17" --out blocks.npz
    """
    start()
    from mpmht_jax.cli.receivers import build_receivers
    from mpmht_jax.core.hosts import is_leader
    from mpmht_jax.jobs.captured_slots import CapturedSlots
    from mpmht_jax.jobs.grid_decoding import decode_grid
    from mpmht_jax.receiver.receiver import one_receiver

    link = _link(options)
    receivers = build_receivers(options | {"receiver": ()}, link, pending)
    receiver = one_receiver(receivers, "give one value for each flag")

    def check() -> int:
        if out:
            _check_out(out, file)
        slots = CapturedSlots(file, axes, link.slot, consecutive)
        if axes is None and slots.axes[0] == "r" and slots.antennas > 1:
            raise ValueError(
                f"{file} could hold {slots.antennas} antennas, or as many slots of one; give "
                f"--axes {slots.axes} or --axes n{slots.axes[1:]}"
            )
        return slots.antennas

    def run() -> None:
        heard = dataclasses.replace(link, rx=check())
        got = decode_grid(file, heard, receiver, noise=noise, axes=axes, consecutive=consecutive)
        _report(got)
        if out:
            _write(got, out)

    return Plan(run, check) if is_leader() else Plan(lambda: None, lambda: None)


def _link(options: dict[str, Any]) -> Any:
    from mpmht_jax.cli.links import build_link
    from mpmht_jax.link.slot.slot_link import SlotLink

    given = {name: options.pop(name) for name in ("slot", "link", "mcs", "streams", "user")}
    if not given["link"]:
        told = given["user"] and all(
            "mcs" in x.lower() or "modulation" in x.lower() for x in given["user"]
        )
        if given["slot"] is None or not (given["mcs"] or told):
            raise ValueError("decode needs --slot and an MCS, as in --slot prbs=12 --mcs 1:14")
        if given["streams"] is None and not given["user"]:
            given["streams"] = 1
    link = build_link(given | dict.fromkeys(("channel", "csi", "interference")))
    if not isinstance(link, SlotLink):
        raise ValueError(f"--link {link} has no slot; give --slot and --mcs")
    return link


def _check_out(out: Path, file: str) -> None:
    from mpmht_jax.channels.recordings.capture import locate
    from mpmht_jax.channels.recordings.writing import output_format

    output_format(out, ".npz")
    if out.is_dir() or (out.exists() and out.samefile(user_path(locate("y", file, None)[0]))):
        raise ValueError(f"--out {out} is a folder or the input; name another file")


def _report(got: Any) -> None:
    import numpy as np
    from tabulate import tabulate

    checks = np.stack([x.ravel() for x in got.crc_ok], axis=1)
    names = [f"user {i} ({bits.shape[-1]} bits)" for i, bits in enumerate(got.bits)]
    verdicts = np.where(checks, "CRC holds", "CRC fails")
    rows = [[i, snr, *verdicts[i]] for i, snr in enumerate(got.snr_db.ravel())]
    say(tabulate(rows, ["slot", "SNR (dB)", *names], floatfmt=".1f"))
    if not checks.any(0).all():
        say("\nIf that SNR should do, check prbs, and the user's mcs, streams, rnti and data-id")


def _write(got: Any, out: Path) -> None:
    from mpmht_jax.channels.recordings.writing import encode_arrays
    from mpmht_jax.core.documents import sole_writer, write_atomically

    arrays = {"snr_db": got.snr_db}
    for name in ("bits", "crc_ok", "llr"):
        arrays |= {f"{name}_{user}": x for user, x in enumerate(getattr(got, name))}
    with sole_writer(out, out.with_name(f".{out.name}.lock")):
        write_atomically({out: encode_arrays(out, arrays)})
    say(f"\nSaved in {out}: {', '.join(arrays)}")
