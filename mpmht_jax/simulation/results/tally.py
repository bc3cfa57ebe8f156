"""Counts that add, and the ranges of frames that they cover."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ldpc.runtime.checks import check_integer, check_number
from mpmht_jax.simulation.results.costs import costs_from_json, costs_to_json, no_costs
from mpmht_jax.simulation.results.fingerprint import Fingerprint
from mpmht_jax.simulation.results.outcome import Outcome, SlotOutcome

_PER_FRAME = ("block_errors", "failed_frames")


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over frames, as arrays of Python integers, which cannot overflow.

    Attributes:
        frames: How many frames.
        block_errors, bit_errors: `[receivers, users]`.
        block_products, bit_products: `[receivers, receivers]`, sums of the products of a frame's
            errors at two receivers. They give the variances behind clustered and paired intervals.
        invalid, truncated: Flagged frames, `[receivers]`.
        failed_frames: Frames with any error, `[receivers]`. Only the stop rule reads it, so it may
            be a lower bound.
        deliveries: For transport blocks, `[5, receivers, users]`: the slots that a block took,
            whether it was delivered, or wrongly accepted, then slots² and slots · delivered.
        delivery_products: As `block_products`, of each receiver's slots and then its deliveries.
        user_products: The same for each user of each receiver, if several users retransmit.
            An old run may lack them.
        costs: A `Count` for each receiver and each of `COUNTS`. It may cover fewer frames.
    """

    frames: int
    block_errors: np.ndarray
    bit_errors: np.ndarray
    block_products: np.ndarray
    bit_products: np.ndarray
    invalid: np.ndarray
    truncated: np.ndarray
    failed_frames: np.ndarray
    deliveries: Any = None
    delivery_products: Any = None
    user_products: Any = None
    costs: Any = None

    @classmethod
    def of(cls, outcome: Outcome | SlotOutcome, costs: np.ndarray | None = None) -> "Tally":
        """Sum a few NumPy outcomes, whose products must fit 64 bits."""
        blocks, bits = outcome.block_errors.astype(np.int64), outcome.bit_errors.astype(np.int64)
        products = [errors.sum(-1).T @ errors.sum(-1) for errors in (blocks, bits)]
        flags = outcome.invalid.sum(0), outcome.truncated.sum(0), blocks.any(-1).sum(0)
        sums = (blocks.sum(0), bits.sum(0), *products, *flags)
        totals = (total.astype(object) for total in (*sums, *_deliveries(outcome)))
        tally = cls(len(bits), *totals)
        return dataclasses.replace(tally, costs=no_costs(bits.shape[1]) if costs is None else costs)

    @classmethod
    def empty(cls, labels: dict[str, Any]) -> "Tally":
        """The sums of no frames, for a run with these labels."""
        counts = np.zeros((0, len(labels["receivers"]), len(labels["payload_bits"])), int)
        first = counts, counts[..., 0], counts[..., 0]
        most = labels.get("transmissions")
        tally = cls.of(SlotOutcome(*first, *[counts] * 3) if most else Outcome(*first))
        return dataclasses.replace(tally, user_products=None) if most == 1 else tally

    @property
    def sums(self) -> dict[str, Any]:
        """The fields of whole numbers that this kind of link has."""
        return {name: x for name, x in vars(self).items() if x is not None and name != "costs"}

    def __add__(self, other: "Tally") -> "Tally":
        mine, theirs = self.sums, other.sums
        sums = {name: mine[name] + theirs[name] for name in mine.keys() & theirs.keys()}
        return Tally(**sums, costs=self.costs + other.costs)


@dataclass(frozen=True, eq=False)
class Segment:
    """Consecutive frames of one seed at one SNR, all seen by the receivers numbered in `active`."""

    snr_db: float
    seed: int
    first_frame: int
    active: tuple[int, ...]
    seconds: float
    tally: Tally
    fingerprint: Fingerprint = dataclasses.field(default_factory=Fingerprint)

    @property
    def stop(self) -> int:
        """The first frame that it does not cover."""
        return self.first_frame + self.tally.frames

    def to_json(self) -> dict[str, Any]:
        """Its entry in a run's file."""
        place = {name: getattr(self, name) for name in ("snr_db", "seed", "first_frame")}
        sums = {name: np.asarray(value).tolist() for name, value in self.tally.sums.items()}
        sums |= costs_to_json(self.tally.costs)
        kept = {"fingerprint": self.fingerprint.to_json()} if self.fingerprint.frames else {}
        return (
            place | {"active": list(self.active), "seconds": round(self.seconds, 3)} | sums | kept
        )

    @classmethod
    def from_json(cls, entry: dict[str, Any], labels: dict[str, Any]) -> "Segment":
        """Invert `to_json`, checking every count."""
        for name in ("seed", "first_frame", "frames"):
            check_integer(name, entry[name], int(name == "frames"))
        for name in ("snr_db", "seconds"):
            check_number(name, entry[name])
        for index in entry["active"]:
            check_integer("active", index, 0, len(labels["receivers"]) - 1)
        sums: dict[str, np.ndarray] = {}
        for name, empty in list(Tally.empty(labels).sums.items())[1:]:
            if name == "user_products" and name not in entry:
                continue
            sums[name] = np.array(entry[name], object)
            if sums[name].shape != empty.shape:
                raise ValueError(f"{name} should have shape {empty.shape}")
            for count in sums[name].flat:
                check_integer(name, count, 0, entry["frames"] if name in _PER_FRAME else None)
        if "deliveries" in sums:
            for count in sums["deliveries"][1:3].sum(0).flat:
                check_integer("the accepted blocks", count, 0, entry["frames"])
        sums["costs"] = costs_from_json(entry, len(labels["receivers"]))
        place = entry["snr_db"], entry["seed"], entry["first_frame"], tuple(entry["active"])
        fingerprint = Fingerprint.from_json(entry.get("fingerprint"))
        return cls(*place, entry["seconds"], Tally(entry["frames"], **sums), fingerprint)


def distinct(segments: Iterable[Segment]) -> list[Segment]:
    """Drop each segment of one SNR whose frames lie within another's, so that none counts twice."""
    kept: list[Segment] = []
    for segment in sorted(segments, key=lambda s: (s.seed, s.first_frame, -s.stop, -len(s.active))):
        last = kept[-1] if kept else None
        if last is None or last.seed != segment.seed or last.stop <= segment.first_frame:
            kept.append(segment)
        elif last.stop < segment.stop:
            raise ValueError(
                f"at {segment.snr_db:g} dB two runs with seed {segment.seed} share frames "
                f"{segment.first_frame} to {last.stop - 1} and each has others too, so their "
                f"counts cannot be told apart; run the later one again with --first-frame "
                f"{last.stop} or with another seed"
            )
    return kept


def _deliveries(outcome: Outcome | SlotOutcome) -> tuple[np.ndarray, ...]:
    if not isinstance(outcome, SlotOutcome):
        return ()
    slots, delivered, undetected = (x.astype(np.int64) for x in outcome[3:])
    each = np.stack([slots, delivered, undetected, slots**2, slots * delivered])
    totals = np.concatenate([slots.sum(2), delivered.sum(2)], axis=1)
    apart = np.concatenate([slots, delivered], axis=1).reshape(
        len(slots), 2 * math.prod(slots.shape[1:])
    )
    products = [x.T @ x for x in (totals, apart)]
    return each.sum(1), *products[: 1 + (slots.shape[2] > 1)]
