"""A literal `jax.vmap` over a million frames, beside `map_frames` on the same frames."""

import time

import click
import jax
import numpy as np

import mpmht_jax as mj
from experiments.peak_memory import peak_megabytes


@click.command(help=__doc__)
@click.option("--frames", default=10**6, show_default=True)
def main(frames: int) -> None:
    link, detector, snr_db = mj.Link.preset("4x4-16qam"), mj.MPMHT(4), 12.5
    mapped = jax.vmap(lambda key: mj.run_frame(key, link, detector, snr_db))
    calls = {
        "jax.vmap": lambda: mapped(mj.frame_keys(0, frames)),
        "map_frames": lambda: mj.map_frames(link, detector, snr_db, frames),
    }
    for name, call in calls.items():
        began = time.monotonic()
        errors = np.asarray(call().bit_errors)
        seconds = time.monotonic() - began
        counts = f"{np.count_nonzero(errors)} block and {errors.sum()} bit errors"
        click.echo(f"{name}: {counts}, {seconds:.1f} s, {peak_megabytes():.0f} MB so far")


if __name__ == "__main__":
    mj.use_all_cores()
    main()
