"""Where single precision ends, and going on in double."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ldpc.runtime.internals import is_traced
from ldpc.runtime.programs import Result
from mpmht_jax.channels.base import HasMeanPower
from mpmht_jax.core.part import offers, void_unless
from mpmht_jax.link.link import Link, by_channel
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.receiver.estimators.adaptive import AdaptiveWiener
from mpmht_jax.receiver.estimators.least_squares import LeastSquares
from mpmht_jax.receiver.estimators.wiener import Wiener, least_noise
from mpmht_jax.receiver.front_end import FrontEnd
from mpmht_jax.receiver.receiver import Receiver

# The detectors cannot tell noise below −114 dB of the largest entry from their own rounding.
_DETECTOR_DB = 100
# The variance that least squares states is a difference of powers.
_LEAST_SQUARES_DB = 60


def highest_snr(link: Link, receivers: Iterable[Receiver | None]) -> float:
    """The dB beyond which rounding would add to the noise of any of them; infinite in float64.

    None stands for the link's default front end.
    """
    return min(resolution_db(link, FrontEnd.of(link, x).estimator) for x in receivers)


def resolution_db(link: Link, estimator: Any) -> float:
    """The same for one estimator."""
    single = jnp.result_type(float) == jnp.float32
    return (
        _at_power_one(link, estimator) - 10 * math.log10(mean_power(link)) if single else math.inf
    )


def _at_power_one(link: Link, estimator: Any) -> float:
    if not isinstance(link, SlotLink):
        return _DETECTOR_DB
    if not isinstance(estimator, Wiener | AdaptiveWiener):
        return _LEAST_SQUARES_DB if isinstance(estimator, LeastSquares) else _DETECTOR_DB
    # The strongest CDM group has the least noise beside its power. Traced powers may be anything.
    offsets = [link.slot.cover(port)[0] for port in link.slot.stream_ports(link.streams)]
    powers = link.powers
    share = 1 if is_traced(powers) else np.bincount(offsets, powers).max() / link.streams
    floor = least_noise(estimator.prbs, link.slot) * np.finfo(np.float32).eps * share
    return -10 * math.log10(link.slot.pilot_energy * floor)


def mean_power(link: Link) -> float:
    """That of the entries of its strongest channel."""
    channels = (alone.channel for alone in by_channel(link))
    return max(x.mean_power if offers(x, HasMeanPower) else 1.0 for x in channels)


@contextmanager
def double_precision(snr_db: float) -> Iterator[None]:
    """Work in float64, for the sake of `snr_db`, or refuse."""
    beyond = f"an SNR of {snr_db:.4g} dB is beyond what float32 resolves on this link"
    if jax.default_backend() == "tpu":
        raise ValueError(f"{beyond}, and a TPU has no float64; use a CPU, a GPU or a lower SNR")
    try:
        with jax.enable_x64(True):
            yield
    except TypeError as error:
        raise ValueError(
            f"{beyond}, and the call fails in float64; let your own parts follow the precision of "
            f"their arguments, or use a lower SNR. The failure: {error}"
        ) from error


def resolving(limit_db: float, snr_db: float) -> AbstractContextManager[None]:
    """A precision that serves up to `snr_db`, given the `highest_snr`."""
    return double_precision(snr_db) if snr_db > limit_db else nullcontext()


def precisely(function: Callable[[Any], Result], limit_db: float, snr_db: Any) -> Result:
    """`function(snr_db)` in a precision that serves it, with results in the caller's.

    A traced SNR cannot choose one. Beyond the resolution it becomes NaN, as an option out of range
    does, which makes its frames invalid. A derivative is refused there.
    """
    if is_traced(snr_db):
        return function(void_unless(~(snr_db > limit_db), snr_db))
    highest = float(np.fmax.reduce(np.ravel(snr_db), initial=-np.inf))
    if highest <= limit_db:
        return function(snr_db)
    with double_precision(highest):
        found = in_single(function(snr_db))
    return jax.tree.map(lambda x: _fixed(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x, found)


def in_single(tree: Result) -> Result:
    """`tree` with arrays of 32 bits in place of those of 64."""
    narrow = {"float64": "float32", "complex128": "complex64", "int64": "int32"}
    return jax.tree.map(lambda x: x.astype(narrow.get(x.dtype.name, x.dtype)), tree)


@jax.custom_jvp
def _fixed(x: jax.Array) -> jax.Array:
    return x


@_fixed.defjvp
def _(primals: Any, tangents: Any) -> Any:
    # JAX takes the backward pass after the call has returned, and so in float32.
    raise ValueError(
        "the SNR is beyond what float32 resolves on this link, and a derivative cannot switch to "
        "float64 by itself; take it inside jax.enable_x64(True)"
    )
