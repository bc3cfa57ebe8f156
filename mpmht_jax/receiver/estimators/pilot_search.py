"""Whether a received grid holds a slot's pilots, and if not, with which option it would.

The product of two nearby pilots is nearly free of the channel, so that products add up coherently
under the right sequence alone. A score is the power of that sum over the power of its terms: about
1 by chance, and up to the number of terms.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

import ldpc
from mpmht_jax.link.slot.allocation import Allocation, pilot_seed
from mpmht_jax.link.slot.cutting import cut

_FOUND = 8  # chance reaches this once in 3,000 times
_CERTAIN = 25  # and this once in a million searches
_CELLS = 1008  # the identities that are tried
_SEARCHED_PRBS = 32


def has_pilots(slot: Allocation, streams: int, grid: np.ndarray) -> bool:
    """Whether they stand out of `grid[symbols, subcarriers, Nr]`, as far as so few can."""
    return _score(slot, streams, grid) > min(_FOUND, _terms(slot) / 4)


def other_positions(slot: Allocation, streams: int, grid: np.ndarray) -> dict[str, Any]:
    """The options that place the pilots plainly better than `slot` does, if there are any."""
    changes = [
        {"dmrs_position": position, "dmrs_length": length, "additional": additional}
        for position in (2, 3)
        for length in (1, 2)
        for additional in range(4)
    ]
    changes.sort(key=lambda change: len(_differing(slot, change)))
    score, best = _best(slot, streams, grid, changes)
    own, clear = (
        _score(slot, streams, grid),
        score > 0.7 * _terms(dataclasses.replace(slot, **best)),
    )
    # In noise, pilots that have faded also lower a score, and so the margin is wider.
    if score > max(1.1 * own if clear else 1.3 * own + _FOUND, _CERTAIN):
        return best
    return _other_signs(slot, streams, cut(slot, grid))


def other_sequence(slot: Allocation, streams: int, grid: np.ndarray) -> dict[str, Any]:
    """The options under which a grid without the pilots of `slot` has some, if there are any."""
    changes: list[dict[str, Any]] = [{"first_prb": first} for first in range(275)]
    changes += [{"first_symbol": first} for first in range(4)]
    changes += [{"ports": tuple(port ^ 2 for port in slot.stream_ports(streams))}]
    score, best = _best(slot, streams, grid, [*changes, _identities(slot, streams, grid)])
    if score > _CERTAIN:
        return best
    return {"conjugate": True} if _score(slot, streams, grid.conj()) > _CERTAIN else {}


def _best(
    slot: Allocation, streams: int, grid: np.ndarray, changes: list[dict[str, Any]]
) -> tuple[float, dict[str, Any]]:
    def scored() -> Iterator[tuple[float, dict[str, Any]]]:
        for change in changes:
            with suppress(ValueError):  # the standard forbids it, or the grid does not hold it
                other = dataclasses.replace(slot, **change)
                yield _score(other, streams, grid), _differing(slot, change)

    return max(scored(), key=lambda found: found[0])


def _differing(slot: Allocation, change: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in change.items() if getattr(slot, name) != value}


def _terms(slot: Allocation) -> int:
    return len(slot.dmrs_symbols) * (6 * slot.prbs - 2)


def _offsets(slot: Allocation, streams: int) -> list[int]:
    return sorted({slot.cover(port)[0] for port in slot.stream_ports(streams)})


def _products(x: np.ndarray, lag: int = 2) -> np.ndarray:
    """Along the last axis. A lag of 2 pilots cancels the ports' signs too."""
    return x[..., lag:] * x[..., :-lag].conj()


def _heard(slot: Allocation, offsets: list[int], y: np.ndarray, lag: int = 2) -> np.ndarray:
    """The `_products` `[DMRS symbols, pilots - lag]` of an allocation, over antennas and combs."""
    rows = y[list(slot.dmrs_symbols)].swapaxes(1, 2)
    return np.sum([_products(rows[..., offset::2], lag) for offset in offsets], (0, 2))


def _coherence(heard: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """The scores `[...]` of the products `sent[..., *heard.shape]`."""
    total = np.tensordot(sent, heard.conj(), 2) / abs(sent.flat[0])
    return abs(total) ** 2 / max((abs(heard) ** 2).sum(), np.finfo(float).tiny)


def _score(slot: Allocation, streams: int, grid: np.ndarray) -> float:
    heard = _heard(slot, _offsets(slot, streams), cut(slot, grid))
    return float(_coherence(heard, _products(slot.sequence())))


def _other_signs(slot: Allocation, streams: int, y: np.ndarray) -> dict[str, Any]:
    """A port alone on its comb, whose neighbouring pilots are opposed, is the other of its pair."""
    ports, sequence = list(slot.stream_ports(streams)), slot.sequence()
    for i, port in enumerate(ports):
        offset, _, signs = slot.cover(port)
        sent = [_products(sequence * signs, lag) for lag in (1, 2)]
        heard = [_heard(slot, [offset], y, lag) for lag in (1, 2)]
        near, far = map(np.vdot, sent, heard)
        certain = _coherence(heard[0], sent[0]) > _CERTAIN
        if certain and near.real < -0.9 * abs(far) and not {port ^ 1, port ^ 5} & set(ports):
            ports[i] ^= 1
    return {} if tuple(ports) == slot.stream_ports(streams) else {"ports": tuple(ports)}


def _identities(slot: Allocation, streams: int, grid: np.ndarray) -> dict[str, Any]:
    """The likeliest `number`, `n_id` and `n_scid`, of which several are often wrong at once."""
    start, count = 12 * slot.first_prb, 12 * min(slot.prbs, _SEARCHED_PRBS)
    heard = _heard(slot, _offsets(slot, streams), cut(slot, grid)[:, :count])
    # The sequence is an affine function of its seed's bits.
    constant, *rows = (
        ldpc.nr_scrambling(seed, start + count)[start:] for seed in (0, *2 ** np.arange(31))
    )
    basis = (rows ^ constant).astype(np.float32)
    n_id, n_scid = np.indices((_CELLS, 2))[..., None]
    symbols = slot.first_symbol + np.array(slot.dmrs_symbols)

    def scores(number: int) -> np.ndarray:
        seeds = pilot_seed(number, symbols, n_id, n_scid).reshape(-1, 1)
        bits = ((seeds >> np.arange(31) & 1).astype(np.float32) @ basis).astype(np.uint8) & 1
        sent = (1 - np.float32(2) * (bits ^ constant)).view(np.complex64)
        return _coherence(heard, _products(sent.reshape(_CELLS, 2, len(symbols), -1)))

    found = np.array(list(map(scores, range(10 * slot.scs // 15))))
    best = map(int, np.unravel_index(found.argmax(), found.shape))
    return dict(zip(("number", "n_id", "n_scid"), best, strict=True))
