"""How long a comparison at a low BLER will take, from a few seconds of its own frames."""

import math
import sys
import time
from collections.abc import Sequence

from mpmht_jax.execution.hosts import is_leader
from mpmht_jax.link.keys import Purpose
from mpmht_jax.link.link import Link
from mpmht_jax.receiver.receiver import Receiver
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.search import last_snr_above
from mpmht_jax.training.screening import frames_per_step
from mpmht_jax.training.settings import Settings

_STEP_DB, _FRAMES = 0.25, 2048


def forecast(
    link: Link,
    receivers: Sequence[Receiver],
    learners: int,
    settings: Settings,
    min_errors: int,
    max_frames: int,
) -> None:
    """Print the time on standard error. The `learners` receivers after the first are trained."""
    engine, target, seed = Engine(link, receivers), settings.target_bler or 1, settings.seed
    top, foot = (last_snr_above(engine, x, seed, _STEP_DB) for x in (0.3, 0.03))
    points_per_decade = max((foot - top) / _STEP_DB, 1)

    def seconds_per_frame(active: range) -> float:
        began = time.monotonic()
        list(engine.batches(foot + (foot - top), seed, 0, _FRAMES, active, Purpose.SEARCH))
        return (time.monotonic() - began) / _FRAMES

    # Screening never stops a decoder early, and the search for the SNR ends on 30 errors a point.
    training = 2 * settings.steps * frames_per_step(settings.batch, target)
    training += 5 * settings.validation_frames + round(30 / target * points_per_decade)
    # A curve takes all its frames from where it lacks the errors to a third of the target, and
    # the weaker receivers run beside the stronger ones.
    decades = math.log10(max(3 * (min_errors or max_frames) / (max_frames * target), 1)) + 0.4
    counting = 1.5 * max_frames * (decades * points_per_decade + 1)
    seconds = training * seconds_per_frame(range(1, 1 + learners))
    seconds += counting * seconds_per_frame(range(len(receivers)))
    if is_leader():
        print(
            f"BLER {target:g} takes up to {max_frames:,} frames a point. With training, expect "
            f"{_duration(seconds / 2)} to {_duration(2 * seconds)}; the run can be interrupted.",
            file=sys.stderr,
        )


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{math.ceil(seconds)} seconds"
