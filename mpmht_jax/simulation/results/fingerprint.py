"""A few numbers for each of a few frames, by which the same link and receivers are known again."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ldpc.runtime.checks import check_integer

_CLOSE, _FAR = 1e-3, 0.1


@dataclass(frozen=True)
class Fingerprint:
    """The numbers of some `frames`, and for each stage of the chain a sketch of each of them."""

    frames: tuple[int, ...] = ()
    values: dict[str, list[float | None]] = field(default_factory=dict)

    def with_frame(self, number: int, sketches: dict[str, float]) -> "Fingerprint":
        """One frame more."""
        values = {x: self.values.get(x, []) + rounded([value]) for x, value in sketches.items()}
        return Fingerprint((*self.frames, number), values)

    def to_json(self) -> dict[str, Any]:
        """Its entry in a segment."""
        return {"frames": list(self.frames), "values": self.values}

    @classmethod
    def from_json(cls, entry: dict[str, Any] | None) -> "Fingerprint":
        """Invert `to_json`. A segment may have none."""
        if entry is None:
            return cls()
        frames = tuple(check_integer("a frame", x, 0, 2**63 - 1) for x in entry["frames"])
        if any(np.array(x, float).shape != (len(frames),) for x in entry["values"].values()):
            raise ValueError("a fingerprint should have one value for each of its frames")
        return cls(frames, entry["values"])


def rounded(values: Any) -> list[float | None]:
    """Sketches as JSON values."""
    return [round(x, 5) if math.isfinite(x) else None for x in np.asarray(values).tolist()]


def mismatches(
    then: dict[str, Any], now: dict[str, Any], nudged: Any = None, slack: float = 0
) -> list[str]:
    """The stages whose sketches of the same frames differ by more than rounding explains.

    `nudged` is `now` after a change of the size of a rounding error. A failing decoder is chaotic,
    so a frame that this moves may differ ten times as much. Every frame may differ by `slack`.
    """
    found = []
    for name in [name for name in now if name in then]:
        gaps = _gaps(then[name], now[name]) - (10 * _gaps(now[name], nudged[name]) if nudged else 0)
        gaps -= slack
        # Rounding can tip a decision, which moves a frame a little, or very rarely a lot.
        moved, far = (gaps > _CLOSE).sum(), (gaps > _FAR).sum()
        tipped = 1 + len(gaps) // 10 * bool(nudged)  # frames that failed are nearer the edge
        if moved > (1 if name.startswith("samples") else len(gaps) / 4) or far > tipped:
            found.append(f"the {name} differ in {moved} of {len(gaps)} frames")
    return found


def _gaps(first: Any, second: Any) -> np.ndarray:
    a, b = np.array(list(zip(first, second, strict=False)), float).reshape(-1, 2).T
    return np.where(np.isnan(a) & np.isnan(b), 0, np.nan_to_num(abs(a - b), nan=1))
