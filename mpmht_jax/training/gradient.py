"""One step of training: the mean loss and its gradient over fresh frames, on every device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import ldpc
from ldpc.decoding.options import FIXED_POINT_RULES
from ldpc.runtime.backend import active_backend
from mpmht_jax.core.devices import on_every_device, scatter
from mpmht_jax.core.own_parts import own_parts
from mpmht_jax.core.part import changed
from mpmht_jax.core.tracing import LINKS_KEPT, traced
from mpmht_jax.link.keys import Draw, Purpose, address_keys, frame_addresses
from mpmht_jax.link.link import Link, counted
from mpmht_jax.receiver.receiver import ReceiverBank
from mpmht_jax.signals.draws import fold_in, uniforms
from mpmht_jax.simulation.loss import frame_losses, gradient_group
from mpmht_jax.training.choice import Choice
from mpmht_jax.training.stateful import Reports, in_training

# Through the JAX decoder, forward mode costs a quarter of reverse mode per parameter.
_FORWARD_PARAMETERS = 3


def step_frames(link: Link, seed: int, step: int, batch: int) -> tuple[Any, Any]:
    """The frames of a step, `dealt` with equal shares."""
    addresses = frame_addresses(seed, Purpose.TRAINING, step * batch, batch)
    return dealt(link, addresses, np.full(batch, np.float32(1) / batch))


def dealt(link: Link, addresses: np.ndarray, shares: np.ndarray, most: int = 0) -> tuple[Any, Any]:
    """Addresses `[groups, group, 5]` on the devices, and shares of the loss, 0 for padding.

    A group has up to `most` frames; by default as many as are differentiated at once.
    """
    devices = jax.device_count()
    each = -(-len(shares) // devices)
    group = min(each, most or gradient_group(link))
    count = devices * group * -(-each // group)
    shares = np.pad(shares, (0, count - len(shares))).astype(jnp.result_type(float))
    return scatter((np.resize(addresses, (count // group, group, 5)), shares.reshape(-1, group)))


def keys_and_snrs(addresses: jax.Array, snr_range: tuple[float, float]) -> tuple[Any, Any]:
    """Each frame's key, and its own SNR, uniform in dB."""
    keys = address_keys(addresses)
    place = jax.vmap(lambda key: uniforms(jax.random.fold_in(key, Draw.SNR), ()))(keys)
    return keys, snr_range[0] + place * (snr_range[1] - snr_range[0])


@functools.partial(traced, keep=LINKS_KEPT)
def loss_and_gradient(
    frames: tuple[Any, Any],
    link: Link,
    bank: ReceiverBank,
    choices: tuple[Choice, ...],
    snr_range: tuple[float, float],
    loss: str,
    unroll: int | None,
    reports: Sequence[Reports] = (),
) -> tuple[jax.Array, list[Any]]:
    """Each receiver's loss and its gradient in the chosen weights, as shares `[devices, ...]`.

    Several receivers share the link, so only their own weights can be chosen. With `reports`, one
    for each receiver, the modules that are learned run in training mode.
    """
    pairs = list(zip(choices, bank.receivers, strict=True))

    def of_group(group: tuple[jax.Array, jax.Array]) -> Any:
        (keys, snr_db), shares = keys_and_snrs(group[0], snr_range), group[1]

        def losses(weights: list[Any]) -> jax.Array:
            written = (c.write(link, r, w) for (c, r), w in zip(pairs, weights, strict=True))
            if reports:
                key = fold_in(keys[0], Draw.DROPOUT)
                written = (
                    in_training(*both, choice.names, key, own)
                    for both, choice, own in zip(list(written), choices, reports, strict=True)
                )
            links, receivers = zip(*written, strict=True)
            these = changed(bank, receivers=receivers)
            return (frame_losses(keys, links[0], these, snr_db, loss, unroll) * shares[None]).sum(
                -1
            )

        weights = [choice.read(link, receiver) for choice, receiver in pairs]
        return _differentiate(losses, weights, _suits_forward_mode(link, bank))

    def on_device(frames: Any) -> Any:
        return jax.tree.map(lambda x: x.sum(0, keepdims=True), jax.lax.map(of_group, frames))

    return on_every_device(on_device)(frames)


def _suits_forward_mode(link: Link, bank: ReceiverBank) -> bool:
    """A user's part may have a custom_vjp, and the decoder's kernel has only the reverse mode."""
    if own_parts((link, bank)):
        return False
    decoder = bank.receivers[0].decoder
    coded = all(isinstance(user.code, ldpc.Code | ldpc.Transport) for user in counted(link))
    floats = decoder.schedule == "layered" and decoder.rule not in FIXED_POINT_RULES
    return not (coded and floats and active_backend() == "kernel")


def _differentiate(
    losses: Callable[[list[Any]], jax.Array], weights: list[Any], forward: bool
) -> tuple[jax.Array, list[Any]]:
    """`losses[receivers]` and their gradients. Each loss depends on its own weights alone."""
    flat = [ravel_pytree(one) for one in weights]
    count = max(len(vector) for vector, _ in flat)
    if count > _FORWARD_PARAMETERS or not forward or any(jnp.iscomplexobj(v) for v, _ in flat):
        values, pull_back = jax.vjp(losses, weights)
        # For complex weights, the steepest ascent is the conjugate of what JAX gives.
        return values, jax.tree.map(jnp.conj, pull_back(jnp.ones_like(values))[0])

    def along(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        directions = [unravel(jnp.eye(count, len(v), dtype=v.dtype)[index]) for v, unravel in flat]
        return jax.jvp(losses, (weights,), (directions,))

    values, gradients = jax.lax.map(along, jnp.arange(count))
    return values[0], [unravel(gradients[: len(v), i]) for i, (v, unravel) in enumerate(flat)]
