"""The table of SNRs at a target error rate, and of gains over the first receiver."""

import math

from mpmht_jax.simulation.results.crossing import NoCrossingError
from mpmht_jax.simulation.results.intervals import Estimate
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.rows import Table


def gains_table(results: Results, target: float, metric: str | None = None) -> Table:
    """A line per receiver, and the reason for each figure that the points cannot give."""
    metric, baseline = metric or results.labels["metric"], results.names[0]
    crossings, notes = {}, []
    for name in results.names:
        try:
            crossings[name] = results.snr_at(target, name, metric)
        except NoCrossingError as reason:
            notes.append(f"{name}: {reason}")

    def line(name: str) -> dict[str, str]:
        snr = estimate_text(crossings[name], ".2f") if name in crossings else "-"
        cells = {"receiver": name, f"SNR at {metric_title(metric)} {target:g} (dB)": snr}
        if len(results.names) > 1:
            known = name != baseline and {name, baseline} <= crossings.keys()
            gain = (
                estimate_text(results.gain(target, name, baseline, metric), "+.2f")
                if known
                else "-"
            )
            cells[f"gain over {baseline} (dB)"] = gain
        return cells

    lines = [line(name) for name in results.names]
    return Table(lines, ["Brackets hold 95% intervals.", *notes])


def metric_title(metric: str) -> str:
    """A metric's name within a sentence."""
    return metric.replace("_", " ").replace("bler", "BLER").replace("ber", "BER")


def estimate_text(estimate: Estimate, style: str) -> str:
    """A value, and its interval in brackets."""
    value, low, high = (format(x, style) if math.isfinite(x) else "open" for x in estimate)
    return f"{value} [{low}, {high}]"
