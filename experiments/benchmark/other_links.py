"""Slots and the turbo code beside the reference link, in coded bits per second."""

import dataclasses
from functools import partial

import ldpc
import mpmht_jax as mj
from experiments.benchmark.tables import Cells
from experiments.benchmark.whole_link import LINK, SNR_DB, Work, time_in_turn
from mpmht_jax.simulation.engine import Engine

_BITS = 5_000_000  # in one call


def cases() -> dict[str, tuple[mj.Link, mj.Receiver, float]]:
    """Each link with its receiver, and an SNR near the foot of its waterfall."""
    plain, star = mj.Link.preset(LINK), mj.Decoder(rule="fixed-min-star")
    turbo = dataclasses.replace(plain, code=mj.Turbo(1152, 2304))  # type: ignore[call-arg]
    low, high = (partial(mj.Receiver, mj.MPMHT(bits)) for bits in (4, 8))
    narrow, down = mj.Slot(24), mj.Slot(24, direction="downlink")
    small = partial(mj.SlotLink, mcs=ldpc.mcs(1, 16), streams=2)
    large = partial(mj.SlotLink, mcs=ldpc.mcs(2, 22), streams=4)
    integers = mj.Receiver(mj.FixedMPMHT(4), decoder=star)
    window = mj.Receiver(mj.MPMHT(8, window=6), decoder=star)
    return {
        LINK: (plain, low(), SNR_DB),
        "The same, mpmht-fixed and fixed-min-star": (plain, integers, SNR_DB),
        "The same, turbo, 6 max-log iterations": (
            turbo,
            low(decoder=mj.Decoder(6, "max-log")),
            SNR_DB,
        ),
        "The same, turbo, 6 log-MAP iterations": (
            turbo,
            low(decoder=mj.Decoder(6, "log-map")),
            SNR_DB,
        ),
        "24 PRBs, 2×2, MCS 1:16": (small(narrow), low(), 16),
        "The same as a downlink": (small(down), low(), 16),
        "24 PRBs, 4×4, MCS 2:22": (large(narrow), high(), 33),
        "The same, window 6 and fixed-min-star": (large(narrow), window, 33),
        "That as a downlink": (large(down), window, 33),
        "273 PRBs, 4×4, MCS 2:22": (large(mj.Slot(273)), high(), 33),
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
    link, receiver, snr_db = cases()[name]
    engine = Engine(link, [receiver])
    frames = 1 << (_BITS // link.users[0].code.n).bit_length()
    return frames, engine.compile, lambda: list(engine.batches(snr_db, 0, 0, frames))
