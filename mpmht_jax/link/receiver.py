"""The description of a receiver: detector, scaling and decoder."""

import inspect
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import flax.linen as nn
import jax

import ldpc
from ldpc.runtime.checks import check_choice, check_component, check_integer, check_number
from mpmht_jax.detectors.detection import Detector
from mpmht_jax.link.user import Uncoded
from mpmht_jax.scaling.base import BitContext
from mpmht_jax.scaling.trained import TrainedScaling, initial_params


@dataclass(frozen=True)
class Decoder:
    """The settings of `ldpc.decode`. None leaves `factor` or `offset` at its default."""

    iterations: int = 12
    rule: str = "sum-product"
    schedule: str = "layered"
    factor: float | None = None
    offset: float | None = None

    def __post_init__(self) -> None:
        check_integer("iterations", self.iterations, 1, 10_000)
        check_choice("rule", self.rule, ldpc.RULES)
        check_choice("schedule", self.schedule, ldpc.SCHEDULES)
        for name, rule in (("factor", "normalized-min-sum"), ("offset", "offset-min-sum")):
            if (value := getattr(self, name)) is not None:
                check_number(name, value, 0)
                if self.rule != rule:
                    raise ValueError(
                        f"{name}={value} has no effect on {self.rule}; use rule {rule}"
                    )

    def __call__(self, code: ldpc.Code | Uncoded, llr: jax.Array, early_stop: bool = True) -> Any:
        """Decode `llr[..., n]`."""
        if isinstance(code, Uncoded):
            raise ValueError(
                f"{code.name} cannot be decoded; use one pass, or give the link a code"
            )
        options = {name: value for name, value in vars(self).items() if value is not None}
        return ldpc.decode(code, llr, early_stop=early_stop, **options)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Receiver:
    """A detector, a scaling of its LLRs and a decoder. As a pytree, it holds the parameters.

    Attributes:
        detector: Called as `detector(y, h, noise)`; returns a `Detection`.
        scaling: None, a scaling module, a `TrainedScaling`, or a function of `(llr, alpha)`.
        params: Variables for a scaling module, in place of its initial ones.
        decoder: The decoder's settings.
        passes: How often to detect and decode. From the second on, the detector gets priors.
        name: Its name in tables and plots; by default made from its parts.
    """

    detector: Detector
    scaling: Any = None
    _: KW_ONLY
    params: Any = None
    decoder: Decoder = Decoder()
    passes: int = 1
    name: str | None = None

    def __post_init__(self) -> None:
        check_component("detector", self.detector, "mj.MPMHT(4)")
        if self.scaling is not None:
            check_component(
                "scaling", self.scaling, "mj.LinearScaling(0.5) or mj.load_scaling(path)"
            )
        if self.params is not None and not isinstance(self.module, nn.Module):
            raise ValueError(f"params needs a Flax module as the scaling, not {self.scaling!r}")
        if not isinstance(self.decoder, Decoder):
            raise ValueError(f"decoder={self.decoder!r} is not allowed; pass mj.Decoder(...)")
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
        if not isinstance(self.module, nn.Module):
            return llr if self.scaling is None else self.scaling(llr, alpha)
        weights = initial_params(self.module) if self.weights is None else self.weights
        return self.module.apply(weights, llr, alpha, context)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        # The name is left out, so that renaming or retraining does not compile again.
        return (self.weights,), (self.detector, self.module, self.decoder, self.passes)

    @classmethod
    def tree_unflatten(cls, parts: tuple[Any, ...], leaves: tuple[Any]) -> "Receiver":
        receiver = object.__new__(cls)  # checked when first built; the leaves may be placeholders
        names = ("detector", "scaling", "decoder", "passes", "params")
        vars(receiver).update(zip(names, (*parts, *leaves), strict=True))
        return receiver


Receivers = Receiver | Detector | Sequence[Receiver | Detector]


def as_receivers(receivers: Receivers) -> tuple[Receiver, ...]:
    """Accept one or many, and a bare detector for an unscaled receiver."""
    many: Sequence[Any] = receivers if isinstance(receivers, list | tuple) else [receivers]
    if not many:
        raise ValueError("receivers is empty; pass at least one, such as mj.MPMHT(4)")
    return tuple(r if isinstance(r, Receiver) else Receiver(r) for r in many)


def takes_prior(detector: Detector) -> bool:
    """Whether `detector` can be iterated with the decoder."""
    parameters = inspect.signature(detector).parameters.values()
    return any(p.name == "prior" or p.kind is p.VAR_KEYWORD for p in parameters)
