"""The description of a receiver: front end, detector, scaling and decoder."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import flax.linen as nn
import jax

from ldpc.runtime.arrays import detached
from ldpc.runtime.checks import check_flag, check_integer, match_choice
from mpmht_jax.detectors.detection import Detector, GivesOrderCosts, WantsPosteriors
from mpmht_jax.names.table import parse_estimator
from mpmht_jax.parts.abilities import offers
from mpmht_jax.parts.drawing import Keys
from mpmht_jax.parts.own import Opaque, adopt, parameters, same
from mpmht_jax.parts.part import Part, child
from mpmht_jax.receiver.decoder import Decoder
from mpmht_jax.receiver.pass_weights import PassWeights
from mpmht_jax.scaling.applying import apply_scaling, has_weights, reads_orders
from mpmht_jax.scaling.base import BitContext
from mpmht_jax.scaling.trained import TrainedScaling
from mpmht_jax.scaling.variables import completed, lacks_rules, network_variables

KNOWN = "known"
COVARIANCES = (KNOWN, "estimated", "white")
_USUAL_DECODER = Decoder()


@dataclass(frozen=True, eq=False)
class Receiver(Part):
    """A front end, a detector, a scaling of its LLRs and a decoder. A pytree of their numbers.

    Attributes:
        detector: Called as `detector(y, h, noise)`; returns a `Detection`, or LLRs. One
            whose first argument is named `observation` gets the `Observation` instead.
        scaling: None, a `TrainedScaling`, or anything that is called as `(llr, alpha)` or
            `(llr, alpha, context)`.
        params: The scaling's weights, in place of its initial ones.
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
    params: Any = child(None)
    decoder: Any = child(_USUAL_DECODER)
    passes: int = 1
    keep_messages: bool = False
    pass_weights: PassWeights | None = child(None)
    name: str | None = None
    estimator: Any = child(None)
    covariance: str | None = None

    def __post_init__(self) -> None:
        self._set("detector", adopt("detector", self.detector, "mj.MPMHT(4)"))
        self._set("decoder", adopt("decoder", self.decoder, "mj.Decoder(iterations=8)"))
        if self.scaling is not None:
            example = "mj.LinearScaling(0.5) or mj.load_scaling(path)"
            self._set("scaling", adopt("scaling", self.scaling, example))
        if self.params is not None and not has_weights(self.module):
            raise ValueError(f"params needs a Flax module as the scaling, not {self.scaling!r}")
        self._set("params", jax.tree.map(detached, self.params))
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

    @property
    def module(self) -> Any:
        """The scaling without its trained parameters."""
        return self.scaling.module if isinstance(self.scaling, TrainedScaling) else self.scaling

    @property
    def weights(self) -> Any:
        """The parameters in use, or None if they are the module's initial ones."""
        if self.params is None and isinstance(self.scaling, TrainedScaling):
            return self.scaling.params
        return completed(self.module, self.params)

    def scale(
        self, llr: jax.Array, alpha: jax.Array | None, context: BitContext, key: Keys = None
    ) -> Any:
        """Apply the scaling to `llr[..., total bits]`."""
        if self.scaling is None:
            return llr
        return apply_scaling(self.module, self.weights, llr, alpha, context, key)

    def _fields(self) -> dict[str, Any]:
        module, params = self.module, self.params
        if params is None:
            params = self.weights or network_variables(module)
        # Beside its variables, a module's own numbers are only where training once began.
        settled = isinstance(module, nn.Module) and params and not lacks_rules(module, params)
        parts = super()._fields() | {
            "scaling": Opaque(module) if settled else module,
            "params": params,
        }
        del parts["name"]  # so that renaming compiles nothing
        return parts


@dataclass(frozen=True)
class Lineup(Part):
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
    def of(cls, receivers: Sequence[Receiver]) -> "Lineup":
        """Line up `receivers`."""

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
    wanted = any(reads_orders(receiver.module) for receiver in receivers)
    return {"by_order": True} if wanted and offers(receivers[0].detector, GivesOrderCosts) else {}


def _takes(part: Any, name: str) -> bool:
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in parameters(part).values())
