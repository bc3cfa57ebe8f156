"""The table of SNRs at a target error rate, and of gains over the first receiver."""

import math

from mpmht_jax.simulation.crossing import NoCrossingError
from mpmht_jax.simulation.intervals import Estimate
from mpmht_jax.simulation.results import Results
from mpmht_jax.simulation.rows import table


def gains_table(results: Results, target: float) -> str:
    """A line per receiver, and the reason for each figure that the points cannot give."""
    metric, lines, notes = results.labels["metric"], [], []
    for index, name in enumerate(results.names):
        line = {"receiver": name, f"SNR at {metric.upper()} {target:g} (dB)": "-"}
        gain = f"gain over {results.names[0]} (dB)"
        if len(results.names) > 1:
            line[gain] = "-"
        try:
            line[list(line)[1]] = _text(results.snr_at(target, index, metric), ".2f")
        except NoCrossingError as reason:
            notes.append(f"{name}: {reason}")
        else:
            if index and lines[0][list(line)[1]] != "-":
                line[gain] = _text(results.gain(target, index, 0, metric), "+.2f")
        lines.append(line)
    return "\n".join([table(lines), "Brackets hold 95% intervals.", *notes])


def _text(estimate: Estimate, style: str) -> str:
    value, low, high = (format(x, style) if math.isfinite(x) else "open" for x in estimate)
    return f"{value} [{low}, {high}]"
