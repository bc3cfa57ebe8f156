"""The description of a receiver: front end, detector, scaling and decoder."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Protocol

from ldpc.runtime.checks import check_flag, check_integer, match_choice
from mpmht_jax.core.catalogues import parse_estimator
from mpmht_jax.core.own_parts import adopt, parameters, same
from mpmht_jax.core.part import Part, child, offers
from mpmht_jax.detectors.detection import Detector, GivesOrderCosts, WantsPosteriors
from mpmht_jax.receiver.decoder import Decoder
from mpmht_jax.receiver.pass_weights import PassWeights
from mpmht_jax.receiver.scalings.context import as_scaling, reads_orders

KNOWN = "known"
COVARIANCES = (KNOWN, "estimated", "white")
_USUAL_DECODER = Decoder()


class TrainingResult(Protocol):
    """What `train` returns."""

    def scaling_alone(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class Receiver(Part):
    """A front end, a detector, a scaling of its LLRs and a decoder. A pytree of their numbers.

    Attributes:
        detector: Called as `detector(y, h, noise)`; returns a `Detection`, or LLRs. One
            whose first argument is named `observation` gets the `Observation` instead.
        scaling: None, or anything that is called as `(llr, alpha)` or `(llr, alpha, context)`.
            Of a `TrainedScaling` it keeps the scaling here, and the rest as `training`.
        decoder: A `Decoder`, or your own, called as `decoder(code, llr)`.
        passes: How often to detect and decode. From the second on, the detector gets priors.
        keep_messages: Whether the decoder goes on from its last pass, and does not start afresh.
            A frame then takes no more passes once it has converged.
        pass_weights: Weights for each pass and iteration.
        estimator: A slot's channel estimator, or "known" for the true channel. None takes the
            link's.
        covariance: That of the interference is "known", "estimated", or taken to be "white". None
            does as the link's `Interference` says.
        name: Its name in tables and plots; by default made from its parts.
    """

    detector: Detector = child()
    scaling: Any = child(None)
    _: KW_ONLY
    decoder: Any = child(_USUAL_DECODER)
    passes: int = 1
    keep_messages: bool = False
    pass_weights: PassWeights | None = child(None)
    name: str | None = None
    estimator: Any = child(None)
    covariance: str | None = None
    training: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._set("detector", adopt("detector", self.detector, "mj.MPMHT(4)"))
        self._set("decoder", adopt("decoder", self.decoder, "mj.Decoder(iterations=8)"))
        self._take_scaling()
        check_integer("passes", self.passes, 1, 100)
        if self.passes > 1 and not takes_prior(self.detector):
            raise ValueError(
                f"passes={self.passes} needs a detector that takes priors, and "
                f"{type(self.detector).__name__} does not; use mpmht-soft (SoftMPMHT), "
                "mmse-pic, ep or one pass"
            )
        check_flag("keep_messages", self.keep_messages)
        self._set("keep_messages", bool(self.keep_messages) and self.passes > 1)
        if self.keep_messages and not _takes(self.decoder, "state"):
            raise ValueError("keep_messages needs a decoder that takes state=; use mj.Decoder")
        if not isinstance(self.pass_weights, PassWeights | None):
            raise ValueError(
                f"pass_weights={self.pass_weights!r:.60} is not allowed; pass mj.PassWeights(...)"
            )
        if self.pass_weights:
            self.pass_weights.check_fit(self.passes, self.decoder)
        self._check_front_end()

    def _take_scaling(self) -> None:
        scaling, training = self.scaling, self.training
        if offers(scaling, TrainingResult):
            scaling, training = scaling.scaling_alone(), scaling
        self._set("scaling", None if scaling is None else as_scaling(scaling))
        self._set("training", training if training and training.scaling is scaling else None)

    def _check_front_end(self) -> None:
        if isinstance(self.estimator, str):
            self._set("estimator", parse_estimator(self.estimator) or KNOWN)
        elif self.estimator is not None:
            example = f"mj.AdaptiveWiener(), or {KNOWN!r}"
            self._set("estimator", adopt("estimator", self.estimator, example))
        if self.covariance is not None:
            self._set("covariance", match_choice("covariance", self.covariance, COVARIANCES))
        if reads_observation(self.detector) and (self.estimator is not None or self.covariance):
            raise ValueError(
                "estimator and covariance have no effect on a detector that takes the "
                "observation; leave them out"
            )

    def _fields(self) -> dict[str, Any]:
        # Neither changes a result, so neither compiles anything.
        return {key: x for key, x in super()._fields().items() if key not in ("name", "training")}


@dataclass(frozen=True)
class ReceiverBank(Part):
    """Receivers that see the same frames, and which of their parts are the same.

    Attributes:
        front_ends, detectors, decoders: For each receiver, the first that has the same one. Traced
            parts cannot be compared, so `of` finds that beforehand.
    """

    receivers: tuple[Receiver, ...] = child()
    front_ends: tuple[int, ...] = (0,)
    detectors: tuple[int, ...] = (0,)
    decoders: tuple[int, ...] = (0,)

    @classmethod
    def of(cls, receivers: Sequence[Receiver]) -> "ReceiverBank":
        """The bank of `receivers`."""

        def firsts(*kinds: Sequence[Any]) -> tuple[int, ...]:
            rows = list(zip(*kinds, strict=True))
            return tuple(next(i for i, x in enumerate(rows) if all(map(same, x, y))) for y in rows)

        estimators, covariances, detectors = (
            [getattr(r, name) for r in receivers]
            for name in ("estimator", "covariance", "detector")
        )
        front_ends = firsts(estimators, covariances, list(map(reads_observation, detectors)))
        decoders = [r.decoder if is_plain(r) else object() for r in receivers]
        return cls(tuple(receivers), front_ends, firsts(front_ends, detectors), firsts(decoders))


Receivers = Receiver | Detector | Sequence[Receiver | Detector]


def as_receivers(receivers: Receivers) -> tuple[Receiver, ...]:
    """Accept one or many, and a bare detector for an unscaled receiver."""
    listed = isinstance(receivers, list | tuple) and not callable(receivers)  # a NamedTuple may be
    many: Any = receivers if listed else [receivers]
    if not many:
        raise ValueError("receivers is empty; pass at least one, such as mj.MPMHT(4)")
    return tuple(r if isinstance(r, Receiver) else Receiver(r) for r in many)


def one_receiver(receiver: Receivers, fix: str = "pass one") -> Receiver:
    """Accept a receiver or a bare detector, but not several."""
    if len(receivers := as_receivers(receiver)) > 1:
        raise ValueError(f"receiver holds {len(receivers)} receivers; {fix}")
    return receivers[0]


def takes_prior(detector: Detector) -> bool:
    """Whether `detector` can be iterated with the decoder."""
    return _takes(detector, "prior")


def wants_posteriors(detector: Detector) -> bool:
    """Whether its priors are the decoder's a-posteriori LLRs, and not the extrinsic ones."""
    return offers(detector, WantsPosteriors) and bool(detector.wants_posteriors)


def reads_observation(detector: Any) -> bool:
    """Whether `detector` is its own front end."""
    return list(parameters(detector))[:1] == ["observation"]


def is_plain(receiver: Receiver) -> bool:
    """Whether it only detects, scales and decodes, so that others can share its decoder's loop."""
    return receiver.passes == 1 and receiver.pass_weights is None


def detector_options(receivers: Sequence[Receiver]) -> dict[str, Any]:
    """What the scalings of receivers that share a detector ask of it, as far as it can give it."""
    wanted = any(reads_orders(receiver.scaling) for receiver in receivers)
    return {"by_order": True} if wanted and offers(receivers[0].detector, GivesOrderCosts) else {}


def _takes(part: Any, name: str) -> bool:
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in parameters(part).values())
