"""The main job: train the scalings, then set scaled against unscaled on fresh, shared frames."""

import math
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ldpc.runtime.backend import use_backend
from ldpc.runtime.checks import check_number, user_path
from mpmht_jax.core.documents import PathLike
from mpmht_jax.core.hosts import from_leader, is_leader, together
from mpmht_jax.core.own_parts import same
from mpmht_jax.core.part import offers
from mpmht_jax.detectors.baselines.linear import LMMSE
from mpmht_jax.detectors.detection import Detector, GivesOrderCosts
from mpmht_jax.detectors.multipivot.mpmht import MPMHT
from mpmht_jax.detectors.multipivot.soft_mpmht import SoftMPMHT
from mpmht_jax.link.keys import Purpose
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.receiver.decoder import Decoder
from mpmht_jax.receiver.receiver import Receiver
from mpmht_jax.receiver.scalings.networks import ListScaling, NetworkScaling
from mpmht_jax.receiver.scalings.rules import ConstantScaling, ExponentialScaling, LinearScaling
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.results.folder import require_no_sweep, stored_run
from mpmht_jax.simulation.results.gains import gains_table
from mpmht_jax.simulation.results.results import Results
from mpmht_jax.simulation.results.rows import Table
from mpmht_jax.simulation.search import last_snr_above
from mpmht_jax.simulation.simulate import check_options, simulate
from mpmht_jax.training.objective import frames_per_step
from mpmht_jax.training.settings import Settings
from mpmht_jax.training.setups import Setup
from mpmht_jax.training.train import train, train_together
from mpmht_jax.training.trained import Trained, read_trained

LEARNED_FILE = "learned.json"
_MORE_STEPS = 10
_SMALL_BATCH = 16  # Every bit of a frame adds to the cross-entropy, so few frames suffice.
_STEP_DB, _FRAMES = 0.25, 2048


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. Printing it gives the counts and the gains.

    Attributes:
        results: The run; receiver 0 is the unscaled one, and 1 to 3 are those of `trained`.
        trained: The "linear", "exponential" and "constant" scalings.
        target: The BLER at which gains are stated.
        learned: The scaling of the last receiver, if `compare` was given one to learn.
        metric: What `target` refers to, if `compare` was given one.
    """

    results: Results
    trained: dict[str, Trained]
    target: float
    learned: Trained | None = None
    metric: str | None = None

    def __repr__(self) -> str:
        return f"{self.results}\n\n{self._gains()}"

    def _repr_html_(self) -> str:
        return self.results._repr_html_() + self._gains().html()

    def _gains(self) -> Table:
        return gains_table(self.results, self.target, self.metric)


def compare(
    link: Link,
    detector: Detector | None = None,
    snr_db: float | Sequence[float] | None = None,
    *,
    rivals: Sequence[Detector] | None = None,
    learned: Any = None,
    decoder: Decoder = Decoder(),  # noqa: B008 (immutable)
    target: float = 0.1,
    train_snr_db: float | Sequence[float] | None = None,
    steps: int = 40,
    validation_frames: int | None = None,
    min_errors: int = 300,
    max_frames: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    backend: str | None = None,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Train β, γ and, as a control, one constant factor; then simulate them beside no scaling.

    Args:
        link: The link.
        detector: The detector to scale; by default the paper's.
        snr_db: Where to simulate; None follows the waterfall past `target`.
        rivals: Further detectors, shown unscaled; by default `SoftMPMHT` and `LMMSE`.
        learned: A further scaling, such as `ListScaling()`, for a last receiver. It is trained on
            the cross-entropy, for ten times the `steps`.
        decoder: The decoder of every receiver.
        target: The BLER at which gains are stated. From 0.01 down, training aims at it too.
        train_snr_db: `train`'s `snr_db`.
        validation_frames: By default 1,024, or enough for 20 errors where training aims.
        max_frames: By default 4,096, or enough for 50 errors at `target`.
        out: A run folder, which also gets the trained files.

    The other arguments are those of `train` and `simulate`.
    """
    check_link(link)
    max_frames = enough_frames(target) if max_frames is None else max_frames
    options |= {"min_errors": min_errors, "max_frames": max_frames, "target": target, "seed": seed}
    check_options(snr_db, **options)  # now, rather than after training
    bits = link.bits_per_symbol
    detector = MPMHT(bits) if detector is None else detector
    rivals = [SoftMPMHT(bits), LMMSE(bits)] if rivals is None else rivals
    rivals = [rivals] if callable(rivals) else rivals
    others = [Receiver(rival, decoder=decoder) for rival in rivals if not same(rival, detector)]
    starts = {
        "linear": LinearScaling(),
        "exponential": ExponentialScaling(),
        "constant": ConstantScaling(),
    }
    files = [] if out is None else [user_path(out) / f"{name}.json" for name in starts]
    with together(), use_backend(backend):
        aim = training_aim(target) if options.get("metric") in (None, "bler") else None
        from_leader(lambda: _refuse_another_run(files, aim) if files else None)
        learners = [Receiver(detector, start, decoder=decoder) for start in starts.values()]
        if validation_frames is None:
            validation_frames = max(1024, round(20 / aim)) if aim else 1024
        settings = Settings(
            steps=steps, validation_frames=validation_frames, seed=seed, target_bler=aim
        )
        if (
            aim
            and progress
            and not from_leader(lambda: bool(files and stored_run(files[0].parent)))
        ):
            further = [Receiver(detector, learned, decoder=decoder)] * (learned is not None)
            everyone = [Receiver(detector, decoder=decoder), *learners, *others, *further]
            forecast(link, everyone, len(learners), settings, min_errors, max_frames)
        trained = train_together(
            [Setup(link, learners, train_snr_db)], settings, files, False, progress
        )
        receivers = [Receiver(detector, scaling, decoder=decoder) for scaling in (None, *trained)]
        if learned is not None:
            learned = train(
                link,
                Receiver(detector, learned, decoder=decoder),
                trained[0].history["snr_db"],
                steps=_MORE_STEPS * steps,
                batch=_SMALL_BATCH,
                loss="cross-entropy",
                validation_frames=validation_frames,
                seed=seed,
                out=out and user_path(out) / LEARNED_FILE,
                progress=progress,
            )
            others.append(Receiver(detector, learned, decoder=decoder))
        results = simulate(link, receivers + others, snr_db, out=out, progress=progress, **options)
    named = dict(zip(starts, trained, strict=True))
    return Comparison(results, named, target, learned, options.get("metric"))


def enough_frames(target: float) -> int:
    """The most frames of a point, with which a gain at `target` has an interval."""
    return max(4096, round(50 / check_number("target", target, 1e-15, 1, strict=True)))


def training_aim(target: float) -> float | None:
    """The BLER that training aims at, unless the waterfall's is near enough."""
    return max(target, 1e-5) if target <= 0.01 else None


def best_learned(detector: Detector) -> Any:
    """The strongest scaling that can be trained for `detector`."""
    return ListScaling() if offers(detector, GivesOrderCosts) else NetworkScaling()


def _refuse_another_run(files: list[Path], aim: float | None) -> None:
    """`simulate` would refuse it too, but only after training had written into its folder."""
    folder = files[0].parent
    require_no_sweep(folder)
    if stored_run(folder) and not any(file.exists() for file in files):
        raise ValueError(f"{folder} holds a run that is no comparison; choose another folder")
    if files[0].exists():
        stored = read_trained(files[0]).config.get("training", {}).get("target_bler")
        if stored != aim:
            was = f"BLER {stored:g}" if stored else "a BLER above 0.01"
            raise ValueError(
                f"the scalings in {folder} were trained for {was}, and do not serve this target; "
                "keep that one, or choose another folder to train them again"
            )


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
