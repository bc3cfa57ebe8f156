"""What any detector returned, as a whole `Detection`."""

from typing import Any

import jax

from mpmht_jax.detectors.detection import Detection, as_detection
from mpmht_jax.link.link import Link
from mpmht_jax.receiver.effort import with_whole_counts


def checked_detection(result: Any, y: jax.Array, link: Link) -> Detection:
    """Require LLRs for each vector of `y[..., Nr]`."""
    found, wanted = as_detection(result), (*y.shape[:-1], sum(link.stream_bits))
    if not isinstance(found, Detection) or found.llr.shape != wanted:
        got = f"llr of shape {found.llr.shape}" if isinstance(found, Detection) else type(found)
        raise ValueError(
            f"detector returned {got}; return real LLRs of shape {wanted}, alone or in an "
            "mj.Detection"
        )
    return with_whole_counts(found)
