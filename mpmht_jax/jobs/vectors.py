"""Test vectors: the integers that enter and leave each stage of a fixed-point receiver."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ldpc
from ldpc.decoding.options import FIXED_POINT_RULES, number_format
from ldpc.runtime.checks import check_integer
from mpmht_jax.core.documents import encode_document, write_atomically
from mpmht_jax.core.tracing import traced
from mpmht_jax.detectors.multipivot.fixed.detector import FixedMPMHT
from mpmht_jax.detectors.multipivot.fixed.search import Search
from mpmht_jax.detectors.multipivot.fixed.words import EXPONENTS
from mpmht_jax.link.codes import Uncoded, code_name
from mpmht_jax.link.keys import frame_keys
from mpmht_jax.link.link import Link, counted
from mpmht_jax.link.transmission import observe
from mpmht_jax.receiver.decoder import Decoder, with_defaults
from mpmht_jax.receiver.front_end import view_of
from mpmht_jax.receiver.receiver import Receiver
from mpmht_jax.receiver.scalings.table import TableScaling
from mpmht_jax.receiver.stages import split_users
from mpmht_jax.simulation.labels import label_link, label_receivers

MANIFEST = "manifest.json"
_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
_LINES_AT_ONCE = 2**16
MAX_WORDS = 2**26  # in the largest file, that of the triangles
_BY_BIT = "frame vector bit"


class Memory(NamedTuple):
    """Whole `values` with these `axes`, in words of `bits` bits; two's complement if `signed`."""

    values: Any
    axes: str
    bits: int
    signed: bool = False


def unsigned(values: Any, axes: str) -> Memory:
    """`values` in the fewest bits that hold them."""
    return Memory(values, axes, max(int(np.max(values, initial=0)).bit_length(), 1))


def write_memories(folder: Path, memories: Mapping[str, Memory], about: Mapping[str, Any]) -> int:
    """Write NAME.hex for each memory that is not empty, and then the manifest. Count the files."""
    contents: dict[Path, Any] = {}
    entries = []
    for name, (values, axes, bits, signed) in memories.items():
        words = np.asarray(values).astype(np.int64)
        if not words.size:
            continue
        low = -(1 << bits - 1) if signed else 0
        assert low <= words.min() <= words.max() < low + (1 << bits), name
        contents[folder / f"{name}.hex"] = _lines(words.ravel(), bits)
        entry = {"file": f"{name}.hex", "bits": bits, "signed": signed, "words": words.size}
        entries.append(entry | {"axes": axes.split(), "shape": words.shape})
    manifest = encode_document("mpmht-vectors", {**about, "files": entries})
    write_atomically(contents | {folder / MANIFEST: manifest})
    return len(entries)


def _lines(words: np.ndarray, bits: int) -> Iterator[bytes]:
    shifts = np.arange(0, bits, 4)[::-1]
    for first in range(0, len(words), _LINES_AT_ONCE):
        part = words[first : first + _LINES_AT_ONCE, None] & (1 << bits) - 1
        yield np.insert(_DIGITS[part >> shifts & 15], len(shifts), ord("\n"), axis=1).tobytes()


def check_vectors(link: Link, receiver: Receiver, frames: int) -> None:
    """Refuse a stage that has no integer form, and files that would be too large."""
    label, table, decoder = label_receivers([receiver])[0], receiver.scaling, receiver.decoder
    if not isinstance(receiver.detector, FixedMPMHT):
        raise ValueError(f"detector {label['detector']} has no integer form; use mpmht-fixed")
    if table is not None and not (isinstance(table, TableScaling) and table.gain_bits):
        raise ValueError(
            f"scaling {label['scaling']} has no integer form; use none, or the file that "
            "`mpmht train --scaling table:gain-bits=8` writes"
        )
    codes = [user.code for user in counted(link) if not isinstance(user.code, Uncoded)]
    for code in (x for x in codes if not isinstance(x, ldpc.Code | ldpc.Transport)):
        raise ValueError(f"code {code_name(code)} has no integer decoder; use an LDPC code")
    if codes and not (isinstance(decoder, Decoder) and decoder.rule in FIXED_POINT_RULES):
        name = f"rule {decoder.rule}" if isinstance(decoder, Decoder) else "your own decoder"
        raise ValueError(f"{name} has no integer form; use {' or '.join(FIXED_POINT_RULES)}")
    if receiver.pass_weights is not None:
        raise ValueError("pass_weights have no integer form; leave them out")
    most = max(MAX_WORDS // (2 * link.streams**3 * link.vectors), 1)
    check_integer("frames", frames, 1, most, f", to keep a file within {MAX_WORDS:,} words")


def write_vectors(
    link: Link, receiver: Receiver, snr_db: float, frames: int, out: Path, seed: int = 0
) -> int:
    """Write the files of the first `frames` frames of `seed` into `out`, and return their number.

    docs/reference/integer-detector.md lists them.
    """
    check_vectors(link, receiver, frames)
    detector: Any = receiver.detector
    seen = observe(frame_keys(seed, frames), link, snr_db)
    frame: Any = traced(view_of)(seen, link, receiver)
    plan = detector.plan(link.streams)
    if not all(np.isfinite(x).all() for x in (frame.y, frame.h, frame.noise)):
        raise ValueError(f"at snr_db={snr_db:g} the link gives samples that are not finite")
    words, llr, rank = jax.tree.map(
        lambda x: np.asarray(x).reshape(frames, -1, *x.shape[1:])[:, : link.vectors],
        detector.integers(frame.y, frame.h, frame.noise),
    )
    memories = _detector_memories(words, llr, rank, plan)
    about = {"link": label_link(link, [receiver]), "snr_db": snr_db, "seed": seed, "frames": frames}
    about["detector"] = {"bits_per_symbol": plan.sizes, "window": plan.window}
    about["detector"] |= plan.widths._asdict()  # type: ignore[operator]

    soft, unit = memories["detector_llr"], plan.widths.llr_step
    if receiver.scaling is not None:
        memories |= _table_memories(receiver, llr, rank, plan)
        soft, unit = memories["table_scaled"], unit * receiver.scaling.gain_step
        about["table"] = {"gain_bits": receiver.scaling.gain_bits}

    count = np.arange(soft.values[0].size, dtype=np.float32).reshape(soft.values.shape[1:])
    shares = (split_users(link, jnp.asarray(x, float)) for x in (soft.values * unit, count))
    decoders = about["decoders"] = []
    users = [(index, user) for index, user in enumerate(link.users) if user.counted]
    for (index, user), share, places in zip(users, *shares, strict=True):
        if not isinstance(user.code, Uncoded):
            settings, own = _decoder_memories(user.code, with_defaults(receiver.decoder), share)
            if isinstance(user.code, ldpc.Code):
                own["places"] = unsigned(places, "sent_bit")
                own["edges"] = _input_edges(soft.bits, unit, settings)
            decoders.append({"user": index, **settings})
            memories |= {f"decoder{index}_{name}": x for name, x in own.items()}
    return write_memories(out, memories, about)


def _detector_memories(words: Any, llr: Any, rank: Any, plan: Search) -> dict[str, Memory]:
    r, z, corner = (np.stack([x.re, x.im], -1) for x in (words.r, words.z, words.corner))
    word, metric, orders = plan.widths.word_bits, plan.widths.metric_bits, "frame vector order"
    memories = {
        "exponent": Memory(words.exponent, "frame vector", EXPONENTS[-1].bit_length()),
        "r": Memory(np.moveaxis(r, 4, 2), f"{orders} layer earlier_layer axis", word, True),
        "z": Memory(np.moveaxis(z, 3, 2), f"{orders} layer axis", word, True),
        "offset": Memory(words.offset, orders, metric - 1),
        "corner": Memory(corner, f"{orders} axis", (max(plan.sizes) + 1) // 2),
        "llr": Memory(llr, _BY_BIT, metric, True),
        "rank": Memory(rank, _BY_BIT, plan.paths.bit_length()),
    }
    return {f"detector_{name}": x for name, x in memories.items()}


def _table_memories(receiver: Receiver, llr: Any, rank: Any, plan: Search) -> dict[str, Memory]:
    table, step = receiver.scaling, plan.widths.llr_step
    gains = np.asarray(table.rounded_gains()) / table.gain_step
    if not np.isfinite(gains).all():
        raise ValueError("the table has gains that are not finite; train it again")

    # The table itself says where its cells begin, on every rank and magnitude that there is.
    every = np.arange(max(plan.paths, plan.widths.largest_metric) + 1)
    rows, columns = table.cells(jnp.asarray(every * step), plan.alpha(jnp.asarray(every, float)))
    scaled = table(jnp.asarray(llr * step), plan.alpha(jnp.asarray(rank, float)))
    bits = plan.widths.metric_bits + table.gain_bits
    return {
        "table_row_edges": _edges(rows, table.ranks),
        "table_column_edges": _edges(columns, table.magnitudes),
        "table_gains": Memory(gains, "row column", table.gain_bits),
        "table_scaled": Memory(np.asarray(scaled) / (step * table.gain_step), _BY_BIT, bits, True),
    }


def _decoder_memories(
    code: ldpc.Code | ldpc.Transport, decoder: Decoder, llr: jax.Array
) -> tuple[dict[str, Any], dict[str, Memory]]:
    """The settings and the words of one user's decoder, by code block."""
    numbers = number_format(decoder.rule, decoder.fixed_point)
    block = code.block if isinstance(code, ldpc.Transport) else code
    entered = decoder(code, llr, state=None).state.llr.reshape(len(llr), -1, block.n)
    found = decoder(block, entered)

    def steps(values: jax.Array, axis: str, bits: int) -> Memory:
        return Memory(np.rint(np.float64(values) / numbers.step), f"frame block {axis}", bits, True)

    settings = {"code": block.name, "lifting": block.lifting, "rule": decoder.rule}
    settings |= {"iterations": decoder.iterations, "offset": decoder.offset, **vars(numbers)}
    return settings, {
        "ones": unsigned(np.transpose(block.parity_check.nonzero()), "one row_and_column"),
        "info_positions": unsigned(block.info_positions, "info_bit"),
        "sent_positions": unsigned(block.sent_positions, "sent_bit"),
        "filler_positions": unsigned(block.filler_positions, "filler"),
        "input": steps(entered, "sent_bit", numbers.input_bits),
        "info_posteriors": steps(found.llr, "info_bit", numbers.posterior_bits),
        "sent_posteriors": steps(found.sent_llr, "sent_bit", numbers.posterior_bits),
        "bits": Memory(found.bits, "frame block info_bit", 1),
        "iterations": Memory(found.iterations, "frame block", decoder.iterations.bit_length()),
        "converged": Memory(found.converged, "frame block", 1),
    }


def _input_edges(bits: int, unit: float, settings: dict[str, Any]) -> Memory:
    """The decoder rounds in floating point. These are the magnitudes at which its result rises."""
    real = jnp.result_type(float).type
    llr = np.minimum(np.arange(2 ** (bits - 1), dtype=real) * real(unit), 2**15)
    return _edges(np.rint(llr * (1 / real(settings["step"]))), 2 ** (settings["input_bits"] - 1))


def _edges(rising: Any, count: int) -> Memory:
    """The first place at which `rising` reaches each of 1 to `count` − 1, or else its length."""
    return unsigned(np.searchsorted(np.asarray(rising), np.arange(1, count)), "edge")
