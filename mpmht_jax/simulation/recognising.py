"""The record of a link and its receivers, by which stored work and other processes are matched."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from mpmht_jax.core.description import describe, environment, require_same, without_idle_settings
from mpmht_jax.core.hosts import from_all
from mpmht_jax.core.own_parts import initial_key, own_parts
from mpmht_jax.core.tracing import outline
from mpmht_jax.link.link import Link
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.receiver.decoder import with_format
from mpmht_jax.receiver.front_end import FrontEnd
from mpmht_jax.receiver.receiver import Receiver, ReceiverBank, reads_observation
from mpmht_jax.simulation.run_frame import try_frames

_PACKAGES = ("mpmht-jax", "jax", "jaxlib", "flax", "optax")


def describe_setup(link: Link, receivers: Sequence[Receiver]) -> dict[str, Any]:
    """Everything but the seed that decides the outcome of a frame."""
    described = describe_link(link)
    if not uses_default_estimator(receivers):
        described.pop("estimator", None)
    return {
        "link": described,
        "receivers": [describe_receiver(receiver) for receiver in receivers],
        "precision": jnp.result_type(float).name,
        "program": own_program(link, receivers),
    }


def describe_link(link: Link) -> dict[str, Any]:
    """Its fields, with a slot's default estimator spelt out."""
    default = FrontEnd.of(link).estimator
    named = {"estimator": describe(default)} if isinstance(link, SlotLink) else {}
    return without_idle_settings(describe(link) | named)


def describe_receiver(receiver: Receiver) -> dict[str, Any]:
    """Its parts, with their weights."""
    fields = describe(receiver) | {"decoder": describe(with_format(receiver.decoder))}
    return {name: value for name, value in fields.items() if name != "type"}


def uses_default_estimator(receivers: Sequence[Receiver]) -> bool:
    """Whether the link's estimator serves any of them."""
    return any(
        r.estimator is None and (r.scaling is not None or not reads_observation(r.detector))
        for r in receivers
    )


def own_program(link: Link, receivers: Sequence[Receiver]) -> dict[str, Any] | None:
    """The digest of what the user's own parts compute in a frame, if there are any."""
    parts = link, ReceiverBank.of(receivers)
    if not own_parts(parts):
        return None
    return outline(lambda x: try_frames(initial_key(0)[None], x[0], x[1], 0.0).outcome, parts)


def require_agreement(job: str, config: dict[str, Any]) -> None:
    """Raise a ValueError in every process, unless all have this `config` and the same versions."""
    if jax.process_count() == 1:
        return
    versions = {name: text for name, text in environment().items() if name in _PACKAGES}
    first, *others = from_all(job, lambda: versions | config)
    for process, other in enumerate(others, start=1):
        subject = f"process {process} (here) differs from process 0 (there)"
        require_same(first, other, subject, "Give all the same files, flags and releases")
