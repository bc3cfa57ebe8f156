"""The table of SNRs at a target error rate, and of gains over the first receiver."""

import math

from mpmht_jax.results.crossing import NoCrossingError
from mpmht_jax.results.intervals import Estimate
from mpmht_jax.results.results import Results
from mpmht_jax.results.rows import table


def gains_table(results: Results, target: float, metric: str | None = None) -> str:
    """A line per receiver, and the reason for each figure that the points cannot give."""
    metric, baseline = metric or results.labels["metric"], results.names[0]
    title = metric if metric == "throughput" else metric.replace("_", " ").upper()
    crossings, notes = {}, []
    for name in results.names:
        try:
            crossings[name] = results.snr_at(target, name, metric)
        except NoCrossingError as reason:
            notes.append(f"{name}: {reason}")

    def line(name: str) -> dict[str, str]:
        snr = _text(crossings[name], ".2f") if name in crossings else "-"
        cells = {"receiver": name, f"SNR at {title} {target:g} (dB)": snr}
        if len(results.names) > 1:
            known = name != baseline and {name, baseline} <= crossings.keys()
            gain = _text(results.gain(target, name, baseline, metric), "+.2f") if known else "-"
            cells[f"gain over {baseline} (dB)"] = gain
        return cells

    lines = [line(name) for name in results.names]
    return "\n".join([table(lines), "Brackets hold 95% intervals.", *notes])


def _text(estimate: Estimate, style: str) -> str:
    value, low, high = (format(x, style) if math.isfinite(x) else "open" for x in estimate)
    return f"{value} [{low}, {high}]"
