"""Everything that leans on JAX's private or unstable parts. A lint rule keeps it here.

Other code reaches these modules through `optional` and `required` alone, so that a name which a
later JAX drops takes only its own feature with it.

| Module | Without it |
|---|---|
| `staged_primitive` | No kernels, and a `vmap` over frames is not cut into groups |
| `trace_cache` | Memory grows a little with each link of a sweep |
| `jaxprs`, `lapack` | No parts of the user's own |
| `coordinator` | No jobs of several processes |
"""

import functools
import importlib
from typing import Any

import jax


def optional(name: str) -> Any:
    """The module `name` of this package, or None if this JAX lacks what it needs."""
    return _load(name)[0]


def required(name: str, feature: str) -> Any:
    """The module `name` of this package, or an error that says which `feature` is lost."""
    if (module := optional(name)) is None:
        raise ValueError(f"{feature} cannot run, because {why_missing(name)}")
    return module


def why_missing(name: str) -> str:
    """What keeps the module `name` from loading, and the fix."""
    return (
        f"JAX {jax.__version__} has changed ({_load(name)[1]}); upgrade mpmht-jax, or install an "
        "earlier JAX"
    )


def is_traced(value: Any) -> bool:
    """Whether `value` stands for an array inside a transformation, and so has no value yet."""
    return isinstance(value, jax.core.Tracer)


@functools.cache
def _load(name: str) -> tuple[Any, str]:
    try:
        return importlib.import_module(f"{__name__}.{name}"), ""
    except (ImportError, AttributeError, TypeError) as error:
        return None, str(error)
