"""One step of training: the mean loss and its gradient over fresh frames, on every device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mpmht_jax.execution.devices import AXIS, on_every_device, scatter
from mpmht_jax.link.keys import Purpose, address_keys, frame_addresses
from mpmht_jax.link.link import Link
from mpmht_jax.link.loss import frame_losses
from mpmht_jax.link.receiver import Receiver
from mpmht_jax.link.transmission import Part, transmit

_CPU_GROUP = 32  # frames differentiated at once, which bounds memory for any batch
# Through the decoder, forward mode costs a quarter of reverse mode per parameter.
_FORWARD_PARAMETERS = 3


def step_frames(seed: int, step: int, batch: int) -> tuple[Any, Any]:
    """Addresses `[groups, group, 5]` of a step's frames, and weights that are 0 for padding."""
    devices = jax.device_count()
    share = -(-batch // devices)
    group = min(share, _CPU_GROUP) if jax.default_backend() == "cpu" else share
    count = devices * group * -(-share // group)
    addresses = frame_addresses(seed, Purpose.TRAINING, step * batch, count)
    weights = np.float32(np.arange(count) < batch) / batch
    return scatter((addresses.reshape(-1, group, 5), weights.reshape(-1, group)))


@functools.partial(jax.jit, static_argnames=("link", "loss"))
def loss_and_gradient(
    frames: tuple[Any, Any],
    link: Link,
    receivers: Sequence[Receiver],
    snr_range: tuple[float, float],
    loss: str,
) -> tuple[jax.Array, Sequence[Receiver]]:
    """Each receiver's loss, and its gradient as a receiver that holds it in `params`.

    Every frame has its own SNR, uniform in dB over `snr_range`.
    """

    def on_device(frames: Any, receivers: Any, snr_range: Any) -> Any:
        def of_group(group: tuple[jax.Array, jax.Array]) -> Any:
            keys, weights = address_keys(group[0]), group[1]
            place = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, Part.SNR)))(
                keys
            )
            frame = transmit(keys, link, snr_range[0] + place * (snr_range[1] - snr_range[0]))
            return _differentiate(
                lambda these: (frame_losses(frame, link, these, loss) * weights).sum(-1), receivers
            )

        sums = jax.tree.map(lambda x: jnp.sum(x, axis=0), jax.lax.map(of_group, frames))
        return jax.lax.psum(sums, AXIS)

    return on_every_device(on_device)(frames, receivers, snr_range)


def _differentiate(
    losses: Callable[[Sequence[Receiver]], jax.Array], receivers: Sequence[Receiver]
) -> tuple[jax.Array, Sequence[Receiver]]:
    """`losses[receivers]` and their gradients. Each loss depends on its own receiver alone."""
    flat = [ravel_pytree(receiver) for receiver in receivers]
    count = max(len(vector) for vector, _ in flat)
    if count > _FORWARD_PARAMETERS:
        values, pull_back = jax.vjp(losses, receivers)
        return values, pull_back(jnp.ones_like(values))[0]

    def along(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        directions = [unravel(jnp.eye(count, len(v), dtype=v.dtype)[index]) for v, unravel in flat]
        return jax.jvp(losses, (list(receivers),), (directions,))

    values, slopes = jax.lax.map(along, jnp.arange(count))
    return values[0], [unravel(slopes[: len(v), i]) for i, (v, unravel) in enumerate(flat)]
