"""How good LLRs are, without decoding: mutual information and reliability."""

import math
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy import optimize, special

from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_integer
from mpmht_jax.core.own_draws import Keys
from mpmht_jax.core.tracing import LINKS_KEPT, pinned, traced
from mpmht_jax.link.keys import frame_keys
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.link.transmission import send
from mpmht_jax.receiver.front_end import View, views_of
from mpmht_jax.receiver.passes import detect_frames, receiver_keys
from mpmht_jax.receiver.precision import highest_snr, resolving
from mpmht_jax.receiver.receiver import (
    Receiver,
    ReceiverBank,
    Receivers,
    as_receivers,
    detector_options,
)
from mpmht_jax.receiver.stages import detect, scale, split_users
from mpmht_jax.signals.broadcasting import scaled
from mpmht_jax.simulation.labels import label_receivers, warn_if_trained_elsewhere
from mpmht_jax.simulation.results.intervals import Z, ratio
from mpmht_jax.simulation.simulate import checked_snrs

MAX_LLRS = 2**26
_GROUP = 32
_EDGES = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20])
_FEWEST_ERRORS = 5
_FACTOR_DOUBT = 0.25  # the most, as a share of the factor


class Information(NamedTuple):
    """Bits of information per sent bit.

    Attributes:
        gmi: The generalised mutual information: what remains after the best constant `factor`.
        factor: That factor. Below 1, the LLRs are over-confident. It is NaN where too few bits are
            in doubt to fix it within a quarter.
        as_given: The same measure with a factor of 1, which is how a decoder takes them.
    """

    gmi: float
    factor: float
    as_given: float


class Reliability(NamedTuple):
    """Per bin of |LLR|: the mean magnitude claimed, and ln(right/wrong) observed.

    `low` and `high` bound a 95% interval. Bins with fewer than five errors are left out.
    """

    claimed: np.ndarray
    observed: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Diagnosis(NamedTuple):
    """The quality of one receiver's LLRs.

    Attributes:
        receiver: Its name.
        information: That of its first pass, which is all that the detector draws from the channel.
        reliability: That of the LLRs as they enter the last decoding.
        with_priors: With several passes, the measure of those last LLRs. They also hold what the
            decoder told of the other bits, so it is no rate, and may exceed the capacity.
    """

    receiver: str
    information: Information
    reliability: Reliability
    with_priors: Information | None = None


def gmi(llr: ArrayLike, bits: ArrayLike) -> Information:
    """The generalised mutual information between `llr[...]` and the sent `bits[...]`."""
    margins = _margins(llr, bits).ravel()

    def information(factor: float) -> float:
        return 1 - float(np.logaddexp(0, -factor * margins).mean()) / math.log(2)

    wrong, finite = margins[margins < 0], margins[np.isfinite(margins)]
    if not wrong.size:  # The greater the factor, the better.
        return Information(float(np.mean(margins > 0)), math.nan, information(1))
    if np.isinf(wrong).any():  # Any factor above 0 loses everything.
        return Information(0, math.nan, -math.inf)
    # Whatever their unit, the best factor brings the wrong LLRs to about 1, or below.
    unit = -float(wrong.mean())
    best = optimize.minimize_scalar(
        lambda x: -information(math.exp(x) / unit), bounds=(-25, 10), options={"xatol": 1e-3}
    )
    factor = math.exp(best.x) / unit
    sure = special.expit(factor * finite)
    fisher = np.square(factor * finite) @ (sure * (1 - sure))  # about the factor's logarithm
    known = fisher * _FACTOR_DOUBT**2 >= Z**2
    return Information(max(-float(best.fun), 0), factor if known else math.nan, information(1))


def reliability(llr: ArrayLike, bits: ArrayLike) -> Reliability:
    """How often `llr[frames, ...]` of each magnitude are right; exact ones as often as they claim.

    The intervals take only the frames as independent, since bits that share a channel err together.
    """
    margins = np.atleast_1d(_margins(llr, bits))
    margins, found = margins.reshape(len(margins), -1), []
    size, errors = np.abs(margins), (1 - np.sign(margins)) / 2  # an LLR of 0 is half an error
    for least, most in pairwise(_EDGES):
        inside = (least <= size) & (size < most)
        wrong, counts = errors.sum(1, where=inside), inside.sum(1)
        if _FEWEST_ERRORS <= wrong.sum() < counts.sum():
            observed, high, low = -special.logit(ratio(wrong, counts))
            found.append((size.mean(where=inside), observed, low, high))
    return Reliability(*np.reshape(found, (-1, 4)).T)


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
    per_frame = sum(1 + (x.passes > 1) for x in receivers) * link.vectors * sum(link.stream_bits)
    check_integer("frames", frames, 1, MAX_LLRS // per_frame)
    warn_if_trained_elsewhere(link, receivers)
    with use_backend(backend), resolving(highest_snr(link, receivers), snrs[0]):
        parts = link, ReceiverBank.of(receivers), snrs[0]
        sample = pinned(_sample, frame_keys(seed, _GROUP), *parts)
        starts = range(0, frames, _GROUP)
        groups = [jax.device_get(sample(frame_keys(seed, _GROUP, i), *parts)) for i in starts]
    bits, firsts, lasts = jax.tree.map(lambda *parts: np.concatenate(parts)[:frames], *groups)
    found = []
    for label, first, last in zip(label_receivers(receivers), firsts, lasts, strict=True):
        measures = [gmi(llr, bits) for llr in (first, last) if llr is not None]
        name, curve = label["receiver"], reliability(last, bits)
        found.append(Diagnosis(name, measures[0], curve, *measures[1:]))
    return found


@partial(traced, keep=LINKS_KEPT)
def _sample(keys: jax.Array, link: Link, bank: ReceiverBank, snr_db: float) -> Any:
    """The counted users' code bits `[frames, bits]`, and each receiver's first and last LLRs."""
    sent, seen = send(keys, link, snr_db)
    own = receiver_keys(keys, (link, bank))
    views = views_of(seen, link, bank, own)
    lasts = [soft.llr for soft in detect_frames(views, link, bank, own)]
    firsts = [
        _first_pass(view, link, receiver, own) if receiver.passes > 1 else None
        for view, receiver in zip(views, bank.receivers, strict=True)
    ]
    found = sent.bits, firsts, lasts
    return jax.tree.map(lambda x: jnp.concatenate(split_users(link, x), -1), found)


def _first_pass(view: View, link: Link, receiver: Receiver, keys: Keys) -> jax.Array:
    found = detect(view, link, receiver.detector, keys, **detector_options([receiver]))
    llr = scale(view, link, receiver, found, keys).llr
    weights = receiver.pass_weights.tables() if receiver.pass_weights else {}
    return scaled(llr, weights["llr"][0]) if "llr" in weights else llr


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
    return np.where(truth, -values, values)
