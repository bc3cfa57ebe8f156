"""JAX's cache of traces, which keeps each `jnp` function at each shape for ever."""

from jax._src.interpreters.partial_eval import trace_to_jaxpr

_MOST_TRACES = 4096  # A link adds about a hundred.
_size, _clear = trace_to_jaxpr.cache_info, trace_to_jaxpr.cache_clear


def trim() -> None:
    """Empty it once it is large. Compiled programs, ours and the user's, stay."""
    if _size().currsize > _MOST_TRACES:
        _clear()
