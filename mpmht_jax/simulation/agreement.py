"""Whether all processes were asked for the same work, so that their frames may be added."""

from typing import Any

import jax

from mpmht_jax.execution.hosts import from_all
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.labels import describe_setup
from mpmht_jax.simulation.probes import probes
from mpmht_jax.storage.description import describe, environment
from mpmht_jax.storage.identity import require_same

_PACKAGES = ("mpmht-jax", "jax", "jaxlib", "flax", "optax")


def require_same_request(job: str, engine: Engine, snrs: Any, **request: Any) -> None:
    """Require the same SNRs, `request`, link and receivers in all processes. Call it first."""
    if jax.process_count() > 1:
        setup = describe_setup(engine.link, engine.lineup.receivers)
        # Programs of different shapes would hang in the collective that gathers the probes.
        request |= {"snr_db": snrs, "batch": [engine.groups, engine.group]}
        require_agreement(job, setup | describe(request))
        require_agreement(job, {"probes": probes(engine, snrs)})


def require_agreement(job: str, config: dict[str, Any]) -> None:
    """Raise a ValueError in every process, unless all have this `config` and the same versions."""
    versions = {name: text for name, text in environment().items() if name in _PACKAGES}
    first, *others = from_all(job, lambda: versions | config)
    for process, other in enumerate(others, start=1):
        subject = f"process {process} (here) differs from process 0 (there)"
        require_same(first, other, subject, "Give all the same files, flags and releases")
