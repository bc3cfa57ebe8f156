"""The description of a receiver: detector, scaling and decoder."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import flax.linen as nn
import jax

import ldpc
from ldpc.runtime.checks import check_integer, match_choice
from mpmht_jax.detectors.detection import Detector
from mpmht_jax.link.codes import decode
from mpmht_jax.parts.own import Opaque, adopt, parameters, same
from mpmht_jax.parts.part import Part, changed, real, slot
from mpmht_jax.scaling.applying import apply_scaling, has_weights
from mpmht_jax.scaling.base import BitContext
from mpmht_jax.scaling.trained import TrainedScaling

_OWNERS = {
    "factor": ("normalized-min-sum",),
    "offset": ("offset-min-sum", "fixed-min-sum"),
    "fixed_point": ("fixed-min-sum",),
}
_CORRECTIONS = {"factor": 0.75, "offset": 0.5}


@dataclass(frozen=True)
class Decoder(Part):
    """The settings of `ldpc.decode`, or of your own code's. None leaves one at its default."""

    iterations: int = 12
    rule: str = "sum-product"
    schedule: str = "layered"
    factor: float | None = real(None, 0, 2**15)
    offset: float | None = real(None, 0, 2**15)
    fixed_point: ldpc.FixedPoint | None = slot(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("iterations", check_integer("iterations", self.iterations, 1, 10_000))
        self._set("rule", match_choice("rule", self.rule, ldpc.RULES))
        self._set("schedule", match_choice("schedule", self.schedule, ldpc.SCHEDULES))
        for name, rules in _OWNERS.items():
            if (value := getattr(self, name)) is not None and self.rule not in rules:
                raise ValueError(
                    f"{name}={value} has no effect on {self.rule}; use rule {rules[0]}"
                )
        if not isinstance(self.fixed_point, ldpc.FixedPoint | None):
            raise ValueError(
                f"fixed_point={self.fixed_point!r} is not allowed; pass ldpc.FixedPoint(...)"
            )
        if self.rule == "fixed-min-sum" and self.schedule != "layered":
            raise ValueError(f"{self.rule} has no schedule {self.schedule}; use schedule layered")

    def __call__(self, code: Any, llr: jax.Array, early_stop: bool = True) -> Any:
        """Decode `llr[..., n]`."""
        usual = {"iterations": self.iterations, "early_stop": early_stop}
        return decode(code, llr, usual, changed_settings(self))


_USUAL_DECODER = Decoder()


def with_defaults(decoder: Decoder) -> Decoder:
    """`decoder` with the factor or offset of its rule spelt out, so that it is a leaf."""
    for name, usual in _CORRECTIONS.items():
        if decoder.rule in _OWNERS[name] and getattr(decoder, name) is None:
            decoder = changed(decoder, **{name: usual})
    return decoder


def changed_settings(decoder: Decoder) -> dict[str, Any]:
    """The settings that are not at their defaults."""
    values = {
        field.name: (getattr(decoder, field.name), field.default) for field in fields(Decoder)
    }
    return {name: value for name, (value, usual) in values.items() if not same(value, usual)}


@dataclass(frozen=True, eq=False)
class Receiver(Part):
    """A detector, a scaling of its LLRs and a decoder. It is a pytree of their numbers.

    Attributes:
        detector: Called as `detector(y, h, noise)`; returns a `Detection`, or LLRs.
        scaling: None, a `TrainedScaling`, or anything that is called as `(llr, alpha)` or
            `(llr, alpha, context)`.
        params: The scaling's weights, in place of its initial ones.
        decoder: A `Decoder`, or your own, called as `decoder(code, llr)`.
        passes: How often to detect and decode. From the second on, the detector gets priors.
        name: Its name in tables and plots; by default made from its parts.
    """

    detector: Detector = slot()
    scaling: Any = slot(None)
    _: KW_ONLY
    params: Any = slot(None)
    decoder: Any = slot(_USUAL_DECODER)
    passes: int = 1
    name: str | None = None

    def __post_init__(self) -> None:
        self._set("detector", adopt("detector", self.detector, "mj.MPMHT(4)"))
        self._set("decoder", adopt("decoder", self.decoder, "mj.Decoder(iterations=8)"))
        if self.scaling is not None:
            example = "mj.LinearScaling(0.5) or mj.load_scaling(path)"
            self._set("scaling", adopt("scaling", self.scaling, example))
        if self.params is not None and not has_weights(self.module):
            raise ValueError(f"params needs a Flax module as the scaling, not {self.scaling!r}")
        check_integer("passes", self.passes, 1, 100)
        if self.passes > 1 and not takes_prior(self.detector):
            raise ValueError(
                f"passes={self.passes} needs a detector that takes priors, and "
                f"{type(self.detector).__name__} does not; use mpmht-soft (SoftMPMHT) or one pass"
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
        return self.params

    def scale(self, llr: jax.Array, alpha: jax.Array | None, context: BitContext) -> Any:
        """Apply the scaling to `llr[..., total bits]`."""
        if self.scaling is None:
            return llr
        return apply_scaling(self.module, self.weights, llr, alpha, context)

    def _fields(self) -> dict[str, Any]:
        # Beside its variables, a module's own numbers are only where training once began.
        settled = self.weights is not None and isinstance(self.module, nn.Module)
        scaling = Opaque(self.module) if settled else self.module
        parts = super()._fields() | {"scaling": scaling, "params": self.weights}
        del parts["name"]  # so that renaming compiles nothing
        return parts


@dataclass(frozen=True)
class Lineup(Part):
    """Receivers that see the same frames, and which of their parts are the same.

    Attributes:
        detectors, decoders: For each receiver, the first that has the same one. Traced parts
            cannot be compared, so `of` finds that beforehand.
    """

    receivers: tuple[Receiver, ...] = slot()
    detectors: tuple[int, ...] = (0,)
    decoders: tuple[int, ...] = (0,)

    @classmethod
    def of(cls, receivers: Sequence[Receiver]) -> "Lineup":
        """Line up `receivers`."""

        def firsts(parts: list[Any]) -> tuple[int, ...]:
            return tuple(next(i for i, x in enumerate(parts) if same(x, part)) for part in parts)

        detectors, decoders = ([getattr(r, x) for r in receivers] for x in ("detector", "decoder"))
        return cls(tuple(receivers), firsts(detectors), firsts(decoders))


Receivers = Receiver | Detector | Sequence[Receiver | Detector]


def as_receivers(receivers: Receivers) -> tuple[Receiver, ...]:
    """Accept one or many, and a bare detector for an unscaled receiver."""
    many: Sequence[Any] = receivers if isinstance(receivers, list | tuple) else [receivers]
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
    return any(p.name == "prior" or p.kind is p.VAR_KEYWORD for p in parameters(detector).values())
