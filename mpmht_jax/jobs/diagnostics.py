"""How good LLRs are, without decoding: mutual information and reliability."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy import optimize, special

from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_integer
from mpmht_jax.link.keys import frame_keys
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.link.transmission import send
from mpmht_jax.parts.tracing import LINKS_KEPT, pinned, traced
from mpmht_jax.receiver.front_end import views_of
from mpmht_jax.receiver.passes import detect_frames
from mpmht_jax.receiver.receiver import Lineup, Receivers, as_receivers
from mpmht_jax.receiver.stages import counted_bits
from mpmht_jax.results.intervals import binomial
from mpmht_jax.simulation.labels import label_receivers, warn_if_trained_elsewhere
from mpmht_jax.simulation.simulate import checked_snrs

MAX_LLRS = 2**26
_GROUP = 32
_EDGES = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20])
_FEWEST_ERRORS = 5


class Information(NamedTuple):
    """Bits of information per sent bit.

    Attributes:
        gmi: The generalised mutual information: what remains after the best constant `factor`.
        factor: That factor. Below 1, the LLRs are over-confident.
        as_given: The same measure with a factor of 1, which is how a decoder takes them.
    """

    gmi: float
    factor: float
    as_given: float


class Reliability(NamedTuple):
    """Per bin of |LLR|: the mean magnitude claimed, and ln(right/wrong) observed.

    The interval takes bits as independent, so it is a guide only. Bins with fewer than five
    errors are left out.
    """

    claimed: np.ndarray
    observed: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Diagnosis(NamedTuple):
    """The quality of one receiver's LLRs as they enter its last decoding."""

    receiver: str
    information: Information
    reliability: Reliability


def gmi(llr: ArrayLike, bits: ArrayLike) -> Information:
    """The generalised mutual information between `llr[...]` and the sent `bits[...]`."""
    margins = _margins(llr, bits)

    def shortfall(log_factor: float) -> float:
        return np.logaddexp(0, -np.exp(log_factor) * margins).mean() / np.log(2)

    best = optimize.minimize_scalar(shortfall, bounds=(-12, 6), options={"xatol": 1e-3})
    return Information(1 - float(best.fun), float(np.exp(best.x)), 1 - float(shortfall(0)))


def reliability(llr: ArrayLike, bits: ArrayLike) -> Reliability:
    """How often LLRs of each magnitude are right. Exact LLRs have `observed == claimed`."""
    margins = _margins(llr, bits)
    size = np.abs(margins)
    weights = (None, (1 - np.sign(margins)) / 2, size)  # an LLR of 0 is half an error
    counts, wrong, total = (np.histogram(size, _EDGES, weights=w)[0] for w in weights)
    kept = (wrong >= _FEWEST_ERRORS) & (wrong < counts)
    rates = np.reshape(
        [binomial(*pair) for pair in zip(wrong[kept], counts[kept], strict=True)], (-1, 3)
    )
    observed, high, low = -special.logit(rates.T)
    return Reliability(total[kept] / counts[kept], observed, low, high)


def diagnose(
    link: Link,
    receivers: Receivers,
    snr_db: float,
    frames: int = 512,
    *,
    seed: int = 0,
    backend: str | None = None,
) -> list[Diagnosis]:
    """Measure each receiver's LLRs on the same frames; at most 2**26 LLRs in all."""
    check_link(link)
    receivers, snrs = as_receivers(receivers), checked_snrs(snr_db)
    if len(snrs) > 1:
        raise ValueError(f"snr_db={snr_db} holds several SNRs; give one")
    per_frame = len(receivers) * link.vectors * sum(link.stream_bits)
    check_integer("frames", frames, 1, MAX_LLRS // per_frame)
    warn_if_trained_elsewhere(link, receivers)
    with use_backend(backend):
        parts = link, Lineup.of(receivers), snrs[0]
        sample = pinned(_sample, frame_keys(seed, _GROUP), *parts)
        starts = range(0, frames, _GROUP)
        groups = [jax.device_get(sample(frame_keys(seed, _GROUP, i), *parts)) for i in starts]
    bits, *llrs = (np.concatenate(parts)[:frames] for parts in zip(*groups, strict=True))
    return [
        Diagnosis(label["receiver"], gmi(llr, bits), reliability(llr, bits))
        for label, llr in zip(label_receivers(receivers), llrs, strict=True)
    ]


@partial(traced, keep=LINKS_KEPT)
def _sample(keys: jax.Array, link: Link, lineup: Lineup, snr_db: float) -> list[jax.Array]:
    sent, seen = send(keys, link, snr_db)
    found = detect_frames(views_of(seen, link, lineup), link, lineup)
    return [counted_bits(link, x) for x in (sent.bits, *(soft.llr for soft in found))]


def _margins(llr: ArrayLike, bits: ArrayLike) -> np.ndarray:
    values, truth = np.asarray(llr, np.float64), np.asarray(bits)
    if values.shape != truth.shape or not values.size:
        raise ValueError(
            f"llr has shape {values.shape} and bits {truth.shape}; give one bit for each LLR"
        )
    if np.isnan(values).any():
        raise ValueError(f"llr holds {np.isnan(values).sum()} NaNs; find their cause first")
    if not np.isin(truth, (0, 1)).all():
        raise ValueError("bits holds values other than 0 and 1; pass the sent bits")
    return np.where(truth, -values, values).ravel()
