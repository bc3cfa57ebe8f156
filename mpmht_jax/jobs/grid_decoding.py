"""Decode received slots: grids in, transport blocks out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.checks import check_flag, check_number
from ldpc.runtime.layout import width
from mpmht_jax.core.own_parts import same
from mpmht_jax.core.part import changed
from mpmht_jax.core.tile_sizes import Work
from mpmht_jax.core.tracing import LINKS_KEPT, traced
from mpmht_jax.jobs.captured_slots import CapturedSlots
from mpmht_jax.link.link import check_link, frame_bytes
from mpmht_jax.link.observation import Observation
from mpmht_jax.link.slot.slot_link import USUAL_ESTIMATOR, SlotLink
from mpmht_jax.receiver.estimators.adaptive import AdaptiveWiener, measure
from mpmht_jax.receiver.front_end import view_of
from mpmht_jax.receiver.passes import received
from mpmht_jax.receiver.precision import double_precision, highest_snr, in_single, resolution_db
from mpmht_jax.receiver.receiver import Receiver, Receivers, one_receiver
from mpmht_jax.receiver.slot_front_end import pilots_of
from mpmht_jax.signals.broadcasting import scaled

_MARGIN_DB = 6  # since an SNR that float32 measures stops short of its resolution


class DecodedGrid(NamedTuple):
    """NumPy arrays that lead with the slots' axes. The tuples have an entry per counted user.

    Attributes:
        bits: The transport block `[..., k]`.
        crc_ok: Whether its CRCs hold, `[...]`; None for a code that has none.
        llr: The LLRs `[..., n]` that enter the last decoding, in the order sent and scrambled.
        snr_db: The measured power of all streams at one antenna, over the noise, `[...]`.
    """

    bits: tuple[np.ndarray, ...]
    crc_ok: tuple[np.ndarray | None, ...]
    llr: tuple[np.ndarray, ...]
    snr_db: np.ndarray


def decode_grid(
    y: Any,
    link: SlotLink,
    receiver: Receivers,
    *,
    noise: float | None = None,
    axes: str | None = None,
    consecutive: bool = False,
) -> DecodedGrid:
    """Decode the first transmissions in received slots, at any scale. It is not for `jax.jit`.

    Args:
        y: The grid `[..., symbols, subcarriers, Nr]`, or its `FILE` or `FILE:VARIABLE`. It holds
            the allocation alone, or all 14 symbols, or a carrier that begins at point A.
        link: The slot and its users. Its channel and the users' powers are not read.
        receiver: If neither it nor the link chooses an estimator, it gets `AdaptiveWiener()`.
        noise: The variance of noise and interference in one sample; by default it is measured.
        axes: A letter per axis of `y`: `s` symbols, `f` subcarriers, `r` antennas, `n` slots, `c`
            real and imaginary part. The last three axes may come in any order without it.
        consecutive: Whether the slots' numbers count up from the link's, and are not all that.
    """
    if not isinstance(link, SlotLink):
        raise ValueError(f"link={link!s:.60} has no grid; pass a mj.SlotLink")
    check_link(link)
    check_flag("consecutive", consecutive)
    noise = None if noise is None else check_number("noise", noise, 0, strict=True)
    receiver, slots = one_receiver(receiver), CapturedSlots(y, axes, link.slot, consecutive)
    if slots.antennas != link.rx:
        raise ValueError(
            f"y has {slots.antennas} antennas, but the link has rx={link.rx}; set "
            f"rx={slots.antennas}, or correct axes"
        )
    if receiver.estimator is None and same(link.estimator, USUAL_ESTIMATOR):
        receiver = changed(receiver, estimator=AdaptiveWiener())
    slots.check(link.streams)
    step, found = min(len(slots), width(Work.LINK, frame_bytes(link))), []
    for start in range(0, len(slots), step):
        # Repeating the last slot keeps one shape, and so one compilation.
        numbers = np.minimum(np.arange(start, start + step), len(slots) - 1)
        grids, units = map(np.array, zip(*map(slots.take, numbers.tolist()), strict=True))
        told = None if noise is None else _checked_noise(noise, units)
        found.append(_decode_precisely(grids, told, link, receiver))
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[: len(slots)].reshape(
            slots.batch + parts[0].shape[1:]
        ),
        *found,
    )


def _checked_noise(noise: float, units: np.ndarray) -> np.ndarray:
    relative = noise / units / units
    if not (1e-12 < relative.min() <= relative.max() < 10):
        raise ValueError(
            f"noise={noise:g} does not fit samples of up to {units.max():.3g}; give the variance "
            "of one complex sample, in their units and not in dB, or leave it out"
        )
    return relative


def _decode_precisely(
    y: np.ndarray, noise: np.ndarray | None, link: SlotLink, receiver: Receiver
) -> DecodedGrid:
    """Again in float64 if a slot is so clean that float32 would take its rounding for noise."""

    def decode() -> DecodedGrid:
        told = None if noise is None else jnp.asarray(noise, float)
        return jax.device_get(_decode(jnp.asarray(y, complex), told, link, receiver))

    found = decode()
    limit = min(resolution_db(link, AdaptiveWiener()), highest_snr(link, [receiver]))
    clean = found.snr_db > limit - _MARGIN_DB
    if not clean.any():
        return found
    with double_precision(found.snr_db[clean].max()):
        return in_single(decode())


@functools.partial(traced, keep=LINKS_KEPT)
def _decode(y: jax.Array, noise: jax.Array | None, link: SlotLink, receiver: Receiver) -> Any:
    def levelled(y: jax.Array, noise: jax.Array | None) -> Observation:
        """At the level of a simulation, for which trained parts were made."""
        found = measure(pilots_of(link, Observation(y, jnp.ones((), float), None)))
        power = found.powers.mean()
        noise = found.noise if noise is None else noise
        return Observation(scaled(y, jax.lax.rsqrt(power)), noise / power, None)

    seen = jax.vmap(levelled)(y, noise)
    got, crcs = received(view_of(seen, link, receiver), link, receiver)
    valid = ~jnp.isnan(got.llr[0][:, 0])
    checks = tuple(None if holds is None else holds & valid for holds in crcs)
    return DecodedGrid(got.bits, checks, got.llr, 10 * jnp.log10(link.streams / seen.noise))  # type: ignore[arg-type]
