"""`mpmht detect`: LLRs from recorded vectors."""

from contextlib import suppress
from typing import Any

import click

from ldpc.runtime.checks import user_path
from mpmht_jax.cli.plans import Pending, Plan, Planned
from mpmht_jax.cli.runtime import start

_PLACE = "a variable of FILE, another file, or OTHER.mat:VARIABLE"


@click.command(cls=Planned)
@click.argument("file", required=False)
@click.option("--modulation", required=True, help="Such as 16qam, or one per stream: qpsk,16qam.")
@click.option("--detector", default="mpmht-soft", show_default=True, help="Such as kbest:k=32.")
@click.option("--scaling", default="none", show_default=True, help="linear:0.5, or a trained file.")
@click.option("--y", metavar="PLACE", help=f"The received vectors: {_PLACE}.")
@click.option("--h", metavar="PLACE", help="The channel: one per vector, or shared.")
@click.option("--noise", metavar="PLACE|NUMBER", help="The variance of one complex sample.")
@click.option("--y-axes", metavar="LETTERS", help="n vectors, r antennas, c real and imaginary.")
@click.option("--h-axes", metavar="LETTERS", help="The same, and t for streams.")
@click.option("--keep-zero-end", is_flag=True, help="Accept a y or h that ends in zeros.")
@click.option("--sionna-sign", is_flag=True, help="Write ln P(1)/P(0), not ln P(0)/P(1).")
@click.option("--out", required=True, metavar="LLR.npy|LLR.mat", help="Where to write the LLRs.")
def detect(
    pending: Pending,
    file: str | None,
    modulation: str,
    detector: str,
    scaling: str,
    noise: Any,
    out: str,
    **options: Any,
) -> Plan:
    """Turn recorded y, h and noise into LLRs.

    FILE is a .npz, .mat or HDF5 file that holds y[..., Nr], h[..., Nr, Nt] and noise.

    \b
      mpmht detect capture.npz --modulation 16qam --out llr.npy
      mpmht detect --y y.npy --h h.npy --noise 0.1 --modulation qpsk --out llr.npy
      mpmht detect capture.mat --y Y --h H --noise N0 --y-axes rn --h-axes rtn \\
          --modulation 64qam --out llr.mat
    """
    start()
    from tqdm import tqdm

    from mpmht_jax.channels.recordings.capture import Capture
    from mpmht_jax.channels.recordings.writing import output_format
    from mpmht_jax.cli.receivers import build_scaling
    from mpmht_jax.core.catalogues import parse_detector, parse_modulation
    from mpmht_jax.core.hosts import is_leader
    from mpmht_jax.jobs.file_detection import detect_file

    with suppress(TypeError, ValueError):
        noise = float(noise)
    built = parse_detector(detector, parse_modulation(modulation))
    module = build_scaling(scaling, pending)

    def check() -> None:
        output_format(user_path(out))
        Capture(file, noise=noise, **{k: x for k, x in options.items() if k != "sionna_sign"})

    def run() -> None:
        with tqdm(unit=" vectors", unit_scale=True, delay=2, leave=False, disable=None) as bar:

            def progress(done: int, total: int) -> None:
                bar.total = total
                bar.update(done - bar.n)

            written = detect_file(
                file, out, built, noise=noise, scaling=module, progress=progress, **options
            )
        sign = "ln P(1)/P(0)" if options["sionna_sign"] else "ln P(0)/P(1)"
        cut = f"; {written.truncated} searches ended at the node budget" * bool(written.truncated)
        click.echo(f"{out}: LLRs of shape {written.shape}, stream by stream, as {sign}{cut}")

    return Plan(run, check) if is_leader() else Plan(lambda: None, lambda: None)
