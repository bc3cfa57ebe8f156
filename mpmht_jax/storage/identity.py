"""Whether stored work belongs to the same link and receivers as a new request.

A configuration holds descriptions, and under `probes` what its parts did:

- `values`: a number per probe frame for the samples and for each receiver. They see any change
  that shows within a few frames, and survive an upgrade or a rewrite that changes nothing.
- `programs`: the outline of each traced program that holds a user's code. If its steps are the
  same and a constant is not, a value has changed, however rarely that shows.
- `corrections`: what release 0.1 got wrong for this link. Its files have no probes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpmht_jax.storage.description import differences

_CLOSE, _FAR = 1e-3, 0.1
_HINTS = ("source", "function", "uses", "defaults")
_NOT_IN_FIRST_RELEASE = ("probes", "leaves", "name", "parent", "backend")


def require_same(stored: Any, wanted: Any, subject: str, fix: str) -> None:
    """Raise a ValueError that lists the first differences of two configurations, if any."""
    old, new = stored.get("probes"), wanted.get("probes")
    if old and new:
        found = changes(stored, wanted) or list(_probe_differences(old, new))
        found += [] if not found else [x for x in _hints(stored, wanted) if x not in found]
    else:
        first, later = (wanted, stored) if old else (stored, wanted)
        reasons = later.get("probes", {}).get("corrections", [])
        if reasons and not changes(first, _as_recorded_in(first, later)):
            raise ValueError(
                f"{subject}: an earlier release drew its frames, and since then "
                f"{'; '.join(reasons)}. It still opens and plots, but cannot be added to; start "
                "afresh in another place"
            )
        found = list(differences(_as_recorded_in(first, stored), _as_recorded_in(first, wanted)))
    if found:
        raise ValueError(f"{subject}: {'; '.join(found[:6])}. {fix}")


def changes(stored: Any, wanted: Any) -> list[str]:
    """The differences of two descriptions that are sure to matter."""
    return list(differences(_essence(stored), _essence(wanted)))


def _essence(node: Any) -> Any:
    if isinstance(node, list):
        return [_essence(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "leaves" in node:
        return {"type": node.get("type"), "weights": node["leaves"]}
    return {key: _essence(item) for key, item in node.items() if key not in (*_HINTS, "probes")}


def _hints(stored: Any, wanted: Any) -> Iterator[str]:
    return differences(stored | {"probes": None}, wanted | {"probes": None})


def _as_recorded_in(first: Any, node: Any) -> Any:
    """`node` without what the first release did not record."""
    if isinstance(first, list) and isinstance(node, list) and len(first) == len(node):
        return list(map(_as_recorded_in, first, node))
    if not (isinstance(first, dict) and isinstance(node, dict)):
        return node
    recorded = (key for key in node if key in first or key not in _NOT_IN_FIRST_RELEASE)
    return {key: _as_recorded_in(first.get(key), node[key]) for key in recorded}


def _probe_differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for name in [name for name in new["values"] if name in old["values"]]:
        then, now = (np.array(probes["values"][name], float) for probes in (old, new))
        gaps = np.where(np.isnan(then) & np.isnan(now), 0, np.nan_to_num(abs(then - now), nan=1))
        # Rounding can tip a decision, which moves a frame's LLRs a little, or very rarely a lot.
        moved, far = (gaps > _CLOSE).sum(), (gaps > (_CLOSE if name == "samples" else _FAR)).sum()
        if moved > len(gaps) / 4 or far > 1:
            yield f"the {name} differ in {moved} of {len(gaps)} probes"
    for name in [name for name in new["programs"] if name in old["programs"]]:
        then, now = old["programs"][name], new["programs"][name]
        alike = then["steps"] == now["steps"] and len(then["constants"]) == len(now["constants"])
        if alike and not np.allclose(then["constants"], now["constants"], rtol=1e-5, atol=1e-12):
            yield f"a number that your own code uses in the {name} has changed"
