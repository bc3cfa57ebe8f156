"""Slots and the turbo code beside the reference link, in coded bits per second."""

import dataclasses
from functools import partial

import ldpc
import mpmht_jax as mj
from experiments.benchmark.tables import Cells
from experiments.benchmark.whole_link import LINK, SNR_DB, Work, time_in_turn
from mpmht_jax.simulation.engine import Engine

_BITS = 5_000_000  # in one call


def cases() -> dict[str, tuple[mj.Link, mj.Decoder, float]]:
    """Each link with its decoder, and an SNR near the foot of its waterfall."""
    usual, plain = mj.Decoder(), mj.Link.preset(LINK)
    turbo = dataclasses.replace(plain, code=mj.Turbo(1152, 2304))  # type: ignore[call-arg]
    return {
        LINK: (plain, usual, SNR_DB),
        "The same, turbo, 6 max-log iterations": (turbo, mj.Decoder(6, "max-log"), SNR_DB),
        "The same, turbo, 6 log-MAP iterations": (turbo, mj.Decoder(6, "log-map"), SNR_DB),
        "24 PRBs, 2×2, MCS 1:16": (mj.SlotLink(mj.Slot(24), ldpc.mcs(1, 16), 2), usual, 16),
        "24 PRBs, 4×4, MCS 2:22": (mj.SlotLink(mj.Slot(24), ldpc.mcs(2, 22), 4), usual, 33),
        "273 PRBs, 4×4, MCS 2:22": (mj.SlotLink(mj.Slot(273), ldpc.mcs(2, 22), 4), usual, 33),
    }


def other_links() -> Cells:
    jobs = [("kernel", partial(_work, name)) for name in cases()]
    for (name, (link, *_)), timing in zip(cases().items(), time_in_turn(jobs), strict=True):
        rate, seconds, megabytes = dataclasses.astuple(timing)
        yield name, "coded Mbit/s", rate * link.users[0].code.n / 1e6
        yield name, "frames/s", rate
        yield name, "compile s", seconds
        yield name, "MB", megabytes


def _work(name: str) -> Work:
    link, decoder, snr_db = cases()[name]
    engine = Engine(link, [mj.Receiver(mj.MPMHT(link.bits_per_symbol), decoder=decoder)])
    frames = 1 << (_BITS // link.users[0].code.n).bit_length()
    return frames, engine.compile, lambda: list(engine.batches(snr_db, 0, 0, frames))
