"""What jobs of several processes need, and JAX has no public way to."""

from typing import Any

from jax._src.distributed import global_state
from jax.experimental.compilation_cache.compilation_cache import reset_cache as reset_cache


def store() -> Any:
    """The coordinator's store of keys and values."""
    return global_state.client
