"""Whether all processes were asked for the same work, so that their frames may be added."""

from typing import Any

from mpmht_jax.execution.hosts import from_all
from mpmht_jax.storage.description import environment
from mpmht_jax.storage.identity import require_same

_PACKAGES = ("mpmht-jax", "jax", "jaxlib", "flax", "optax")


def require_agreement(job: str, config: dict[str, Any]) -> None:
    """Raise a ValueError in every process, unless all have this `config` and the same versions."""
    versions = {name: text for name, text in environment().items() if name in _PACKAGES}
    # With probes, if only empty ones, mere hints such as a user's source text do not count.
    mine = {"probes": {"values": {}, "programs": {}}, **versions, **config}
    first, *others = from_all(job, lambda: mine)
    for process, other in enumerate(others, start=1):
        subject = f"process {process} (here) differs from process 0 (there)"
        require_same(first, other, subject, "Give all the same files, flags and releases")
