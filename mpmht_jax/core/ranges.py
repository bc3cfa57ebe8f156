"""Ranges of three numbers: `start:stop:step`, or MATLAB's `start:step:stop`."""

import math
import re
from collections.abc import Mapping
from typing import Any

MAX_POINTS = 1000
_NUMBER = r"\s*[-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+−]?\d+)?\s*"
_RANGE = re.compile(rf"(?<![^,=])({_NUMBER}):({_NUMBER}):({_NUMBER})(?![^,])")


def points(numbers: list[float]) -> list[float]:
    """Those of a value, of `start:stop` or of a range; none if they are none of these."""
    if len(numbers) > 3 or not all(map(math.isfinite, numbers)):
        return []
    if len(numbers) == 3:
        start, second, third = numbers
        return _steps(start, third, second) if _is_matlabs(*numbers) else _steps(*numbers)
    found = _steps(numbers[0], numbers[-1], 1)
    # `0:2.5` with no step means both ends to `train`, so the end is kept.
    return found + numbers[-1:] * (bool(found) and found[-1] < numbers[-1] - 1e-9)


def is_whole_mcs(name: str, flags: Mapping[str, Any]) -> bool:
    """Whether the values of a sweep over `name` are MCSs, in which colons make no range."""
    place, text = re.escape(f"{{{name}}}"), str(dict(flags))
    if re.search(rf"""(?i)(mcs=|'mcs': '){place}[\s'"]""", text):
        return True
    return name.lower() == "mcs" and not re.search(place, text)


def with_ranges_listed(flags: Mapping[str, Any]) -> dict[str, Any]:
    """`flags`, with a list for each `start:stop:step` that would be taken for MATLAB's order."""

    def respelt(match: re.Match[str]) -> str:
        listed = _may_be_matlabs(*_numbers(match)) and _steps(*_numbers(match))
        return ",".join(map(repr, listed)) if listed else match[0]

    keys = ["snr", "ebn0", "train-snr"]
    if not is_whole_mcs(str(flags.get("over")).partition("=")[0].strip(), flags):
        keys.append("over")
    return {
        key: _RANGE.sub(respelt, value) if key in keys and isinstance(value, str) else value
        for key, value in flags.items()
    }


def _numbers(match: re.Match[str]) -> list[float]:
    return [float(text.replace("−", "-")) for text in match.groups()]


def _may_be_matlabs(start: float, step: float, stop: float) -> bool:
    """Whether that order gives a range, and a finer one than ours if both do."""
    both = _span(start, step, stop) >= 1
    return _span(start, stop, step) >= 1 and (not both or abs(step) < abs(stop))


def _is_matlabs(start: float, step: float, stop: float) -> bool:
    if not _may_be_matlabs(start, step, stop):
        return False
    if start < stop and _span(start, step, stop) >= 1:
        coarse = ",".join(f"{point:g}" for point in _steps(start, step, stop))
        raise ValueError(
            f"the range {start:g}:{step:g}:{stop:g} is ambiguous; for MATLAB's steps of {step:g} "
            f"write {start:g}:{stop:g}:{step:g}, and for steps of {stop:g} write {coarse}"
        )
    return True


def _span(start: float, stop: float, step: float) -> float:
    """The steps from `start` to `stop`; negative if they lead away."""
    return (stop - start) / step + 1e-9 if step else -1


def _steps(start: float, stop: float, step: float) -> list[float]:
    span = _span(start, stop, step)
    return [start + i * step for i in range(int(span) + 1)] if 0 <= span < MAX_POINTS else []
