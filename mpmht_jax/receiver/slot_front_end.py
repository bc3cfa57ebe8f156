"""The front end on one slot: estimate the channel from the pilots, and whiten interference."""

from itertools import cycle
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from mpmht_jax.channels.base import HasPlaces
from mpmht_jax.core.own_parts import ready
from mpmht_jax.core.part import offers
from mpmht_jax.link.air import distortion, stream_evm
from mpmht_jax.link.link import by_channel
from mpmht_jax.link.observation import Observation
from mpmht_jax.link.slot.air import stated_spread
from mpmht_jax.link.slot.allocation import data_of, rows
from mpmht_jax.link.slot.slot_link import SlotLink, antenna_link
from mpmht_jax.receiver.estimators.adaptive import estimate_at, measure
from mpmht_jax.receiver.estimators.covariance import (
    USUAL_SAMPLES,
    estimated_whitener,
    nearby,
    residuals,
)
from mpmht_jax.receiver.estimators.least_squares import LeastSquares
from mpmht_jax.receiver.estimators.pilots import Pilots, Spreads
from mpmht_jax.receiver.estimators.toeplitz import energy
from mpmht_jax.signals.whitening import whitening_filter


class _Estimate(NamedTuple):
    """The channel `h[vectors, Nr, Nt]`, and two variances at an antenna, `[vectors or 1]`.

    `noise` includes interference and distortion, and `error` is what the estimate's error adds.
    """

    h: jax.Array
    noise: jax.Array
    error: jax.Array


def slot_vectors(
    link: SlotLink, seen: Observation, estimator: Any, covariance: str, samples: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`y`, `h` and the noise of its data resource elements, for the fields of a `FrontEnd`."""
    slot, pilots = link.slot, pilots_of(link, seen, estimator)
    y, found = data_of(slot, seen.y), _estimate(link, seen, estimator, pilots)
    h, noise = found.h, found.noise + found.error
    if covariance == "estimated":
        if estimator is None:
            at_pilots = rows(_genie(seen, "the channel").h, slot.dmrs_symbols)
        else:  # which gives no channel at the pilots
            at_pilots = estimate_at(slot.dmrs_symbols, pilots)[0]
        w = estimated_whitener(slot, residuals(slot, pilots.y, at_pilots), samples)
        w, noise = data_of(slot, w), 1 + found.error / found.noise
    elif covariance == "known":
        w, noise = _known_whitener(link, seen, found, estimator is None)
    if covariance != "white":
        y, h = (w * y[:, None]).sum(-1), (w[..., None] * h[:, None]).sum(-2)
    return y[:, None], h[:, None], noise.reshape(-1, 1)


def pilots_of(link: SlotLink, seen: Observation, estimator: Any = None) -> Pilots:
    """What `estimator` is told. It takes interference and distortion for white noise."""
    gains = None if seen.genie is None else seen.genie.gains  # type: ignore[union-attr]
    powers = jnp.asarray(link.powers, seen.noise.dtype) * (1 if gains is None else gains)
    y, layers = rows(seen.y, link.slot.dmrs_symbols), tuple(len(u.stream_bits) for u in link.users)
    pilots = Pilots(y, seen.noise, powers, link.slot, None, layers, seen.y, link.stream_bits)
    if seen.genie is None:
        return pilots._replace(powers=measure(pilots).powers)
    pilots = pilots._replace(spread=_spread(link, seen.genie.places, estimator))  # type: ignore[union-attr]
    evm = stream_evm(link)
    errors = 0.0 if evm is None else (powers * evm**2).sum()
    return pilots._replace(noise=_with_interference(seen) + errors)


def is_placed(channel: Any, estimator: Any) -> TypeGuard[HasPlaces]:
    """Whether `estimator` is told each frame's own spread, and not the one stated for all.

    A Wiener filter must then be factorised in each frame, which only a direct path repays. The
    error of least squares grows in step with the spread, so it always needs the true one.
    """
    if not offers(channel, HasPlaces):
        return False
    return channel.has_direct_shift or isinstance(estimator, LeastSquares)


def _spread(link: SlotLink, places: jax.Array | None, estimator: Any) -> Spreads:
    """That of a frame whose transmitters have `places[2, antennas]`."""
    found: list[Any] = [stated_spread(ready(alone.channel)) for alone in by_channel(link)]
    if any(spread is None for spread in found):
        return None
    senders = antenna_link(link).users
    channels = [link.channel if user.channel is None else user.channel for user in senders]
    if places is not None and any(is_placed(channel, estimator) for channel in channels):
        firsts = np.cumsum([0] + [len(user.stream_bits) for user in senders[:-1]]).tolist()
        found = [
            channel.spread_at(places[:, first]) if is_placed(channel, estimator) else spread
            for channel, first, spread in zip(channels, firsts, cycle(found))
        ]
    return found[0] if len(found) == 1 else found


def _with_interference(seen: Observation) -> jax.Array:
    power = _genie(seen, "the interference").interference
    return seen.noise if power is None else seen.noise + power


def _estimate(link: SlotLink, seen: Observation, estimator: Any, pilots: Pilots) -> _Estimate:
    slot, none = link.slot, jnp.zeros(1, seen.noise.dtype)
    if estimator is None:
        h, error, measured = data_of(slot, _genie(seen, "the channel").h), none, []
    else:
        h, variance, *measured = _checked(link, ready(estimator)(pilots))
        h = data_of(slot, h.astype(seen.y.dtype))
        error = data_of(slot, variance.astype(none.dtype)).sum(-1)
    if seen.genie is None:
        return _Estimate(h, seen.noise + none, error)
    if measured:
        return _Estimate(h, measured[0].astype(none.dtype) + none, error)
    return _Estimate(h, _with_interference(seen) + none + distortion(link, h), error)


def _checked(link: SlotLink, found: Any) -> list[jax.Array]:
    grid, found = (len(link.slot.data_symbols), link.slot.subcarriers), jax.tree.leaves(found)
    wanted = [(*grid, link.rx, link.streams), (*grid, link.streams)]
    if (shapes := [jnp.shape(x) for x in found]) not in (wanted, [*wanted, ()]):
        raise ValueError(
            f"estimator returned the shapes {shapes}; return h and its variance, {wanted}, and "
            "if it measures the noise, that as a third value"
        )
    return list(map(jnp.asarray, found))


def _genie(seen: Observation, what: str) -> Any:
    if seen.genie is None:
        raise ValueError(
            f"{what} of a captured slot is not known; use estimator='adaptive' and, against "
            "interference, covariance='estimated'"
        )
    return seen.genie


def _known_whitener(
    link: SlotLink, seen: Observation, found: _Estimate, exact: bool
) -> tuple[jax.Array, ...]:
    """`w[vectors, Nr, Nr]` from the interferers' true channels, and the noise behind it."""
    slot, paths = link.slot, _genie(seen, "the interference").interferers
    white = seen.noise + distortion(link, found.h) + jnp.zeros(slot.vectors, seen.noise.dtype)
    w = whitening_filter(data_of(slot, paths), white)
    if exact:
        return w, jnp.ones_like(found.error)
    # An estimate's error is mostly what its filter passed, and so lies where the interference on
    # the nearby pilots does.
    root = nearby(slot, rows(paths, slot.dmrs_symbols), 4 * USUAL_SAMPLES)
    around = jnp.matmul(root, root.conj().mT, precision="highest")
    around = data_of(slot, jnp.broadcast_to(around, (slot.symbols, *around.shape)))
    passed = ((w[..., None] * around[:, None]).sum(-2) * w.conj()).real + seen.noise * energy(w)
    return w, 1 + found.error / found.noise * passed.sum(-1).mean(-1)
