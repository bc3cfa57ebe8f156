"""Does the turbo decoder follow AFF3CT's published curve for K = 6144 on AWGN?"""

from pathlib import Path

import click
import numpy as np

import mpmht_jax as mj


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="The shortest block and a few frames.")
@click.option("--out", type=Path, default=Path(__file__).parent / "results")
def main(quick: bool, out: Path) -> None:
    link = mj.Link(mj.Turbo(40 if quick else 6144), 1, channel=mj.AWGN())
    # As in AFF3CT, the second decoder's messages of the last two iterations are not scaled.
    factor = np.full((1, 6, 2), 0.75)
    factor[:, -2:, 1] = 1
    decoder, weights = mj.Decoder(6, "max-log"), mj.PassWeights(factor=factor)
    receiver = mj.Receiver(mj.ZF(1), decoder=decoder, pass_weights=weights, name="max-log")
    snrs = [ebn0 / 10 - link.ebn0_db(0) for ebn0 in range(3, 9)]
    run = mj.simulate(
        link, receiver, snrs, min_errors=300, max_frames=32 if quick else 2**18, out=out
    )
    mj.plot(run, out / "bler.png", axis="ebn0")
    click.echo(run)


if __name__ == "__main__":
    mj.use_all_cores()
    main()
