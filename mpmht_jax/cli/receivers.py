"""From the text of flags to receivers. Each function removes the flags that it uses."""

import itertools
import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp

import ldpc
from ldpc.runtime.checks import user_path
from mpmht_jax.cli.pairs import Flags, read_pairs, take, typed
from mpmht_jax.cli.plans import NOTHING_PENDING, Pending
from mpmht_jax.detectors.baselines.ep import EP
from mpmht_jax.execution.hosts import from_leader, leaders_copy
from mpmht_jax.link.link import Link
from mpmht_jax.names.syntax import parse_options
from mpmht_jax.names.table import parse_detector
from mpmht_jax.parts.part import changed
from mpmht_jax.receiver.decoder import Decoder
from mpmht_jax.receiver.receiver import Receiver, detector_options, takes_prior
from mpmht_jax.scaling.base import BitContext, MissingRankError
from mpmht_jax.scaling.notation import standard_text
from mpmht_jax.scaling.trained import read_scaling
from mpmht_jax.training.choice import of_the_link
from mpmht_jax.training.learned import load_parts
from mpmht_jax.training.registry import pass_on_name

_DECODER_KEYS = ("iterations", "rule", "schedule", "factor", "offset", "fixed_point", "damping")
_FRONT_KEYS = ("estimator", "covariance")
_PASS_KEYS = ("keep_messages", "weights")


def build_decoder(flags: Flags) -> Decoder:
    """The decoder of the decoder flags."""
    fields = take(flags, *_DECODER_KEYS)
    if "fixed_point" in fields:
        parts = fields["fixed_point"].split(":")
        numbers = parse_options(ldpc.FixedPoint, "fixed-point", parts, {})
        fields["fixed_point"] = ldpc.FixedPoint(**numbers)
    return Decoder(**fields)


def build_scaling(text: str, pending: Pending = NOTHING_PENDING, untrained: bool = False) -> Any:
    """What `--scaling` names. Any scaling stands in for a file that a study has yet to train."""
    text = os.path.expanduser(text.strip())
    if pending.will_hold(text):
        text = "constant:1"
    elif not from_leader(lambda: os.path.isfile(text)):
        text = standard_text(text)
    return read_scaling(text, untrained)


def build_receivers(flags: Flags, link: Link, pending: Pending = NOTHING_PENDING) -> list[Receiver]:
    """Those of `--receiver`, or else every combination of the lists.

    In a combination, a detector that has no ranks stays unscaled and one that takes no priors
    runs once, provided that some other detector does have them.
    """
    lists = {key: flags.pop(key).split(",") for key in ("detector", "scaling", "passes")}
    front = {key: text.split(",") for key, text in take(flags, *_FRONT_KEYS).items()}
    if texts := flags.pop("receiver"):
        lists |= front
        if many := [key for key, values in lists.items() if len(values) > 1]:
            raise ValueError(
                f"a list in --{many[0]} cannot go with --receiver; use one or the other"
            )
        shared = {key: typed(key, values[0]) for key, values in lists.items()}
        shared |= take(flags, *_DECODER_KEYS, *_PASS_KEYS)
        keys = ("detector", "scaling", "passes", *_FRONT_KEYS, *_DECODER_KEYS, *_PASS_KEYS, "name")
        return [
            _receiver(link, shared | read_pairs("--receiver", text, keys), pending)
            for text in texts
        ]

    detectors = [parse_detector(text, link.bits_per_symbol) for text in lists["detector"]]
    scalings = [build_scaling(text, pending) for text in dict.fromkeys(lists["scaling"])]
    passes = [typed("passes", text) for text in lists["passes"]]
    keep, weights = (flags.pop(key) for key in _PASS_KEYS)
    if keep and max(passes) == 1:
        raise ValueError("--keep-messages has no effect on one pass; add, say, --passes 3")
    iterative = _iterative(detectors, keep, max(passes))
    fitting = {s: [d for d in detectors if _can_scale(link, d, s)] or detectors for s in scalings}
    combinations = dict.fromkeys(
        (d, s if d in fitting[s] else None, p if d in iterative else 1)
        for d, s, p in itertools.product(detectors, scalings, passes)
    )
    decoder = build_decoder(flags)
    built = [
        Receiver(
            d,
            s,
            decoder=decoder,
            passes=p,
            keep_messages=keep,
            **dict(zip(front, chosen, strict=True)),
        )
        for chosen in dict.fromkeys(itertools.product(*front.values()))
        for d, s, p in combinations
    ]
    return [with_trained(link, receiver, weights, pending) for receiver in built]


def with_trained(link: Link, receiver: Receiver, file: str | None, pending: Pending) -> Receiver:
    """`receiver` with the weights of the file that `--weights` names."""
    if file is None or file == "none" or pending.will_hold(user_path(file)):
        return receiver
    with leaders_copy(user_path(file)) as copy:
        trained = load_parts(copy, link, receiver)
    fitted = trained.receiver
    for name in of_the_link(link, trained.weights):
        if not name.startswith("estimator."):
            raise ValueError(
                f"weights={file} holds {name}, which belongs to the link; read it with "
                "mj.load_parts, or for a registered channel write --channel NAME:weights=FILE"
            )
    if of_the_link(link, trained.weights):
        fitted = changed(fitted, estimator=trained.link.estimator)  # type: ignore[attr-defined]
    pass_on_name("detector", receiver.detector, fitted.detector)
    pass_on_name("scaling", receiver.scaling, fitted.scaling)
    pass_on_name(
        "estimator", receiver.estimator or getattr(link, "estimator", None), fitted.estimator
    )
    return fitted


def _iterative(detectors: list[Any], keep_messages: bool, passes: int) -> list[Any]:
    able = [d for d in detectors if takes_prior(d)]
    # In release 0.1 it took no priors, and the runs of such commands must still resume.
    others = [d for d in able if keep_messages or not isinstance(d, EP)]
    if others and others != able and passes > 1:
        warnings.warn(
            "beside another iterated detector, ep runs one pass; to iterate it, add "
            f"--keep-messages or use --receiver 'detector=ep passes={passes}'",
            stacklevel=2,
        )
    return others or able or detectors


def _receiver(link: Link, fields: Flags, pending: Pending) -> Receiver:
    detector, weights = (
        parse_detector(fields.pop("detector"), link.bits_per_symbol),
        fields.pop("weights", None),
    )
    scaling, decoder = build_scaling(fields.pop("scaling"), pending), build_decoder(fields)
    return with_trained(
        link, Receiver(detector, scaling, decoder=decoder, **fields), weights, pending
    )


def _can_scale(link: Link, detector: Any, scaling: Any) -> bool:
    def scaled() -> None:
        h = jnp.ones((1, link.rx, link.streams), complex)
        receiver = Receiver(detector, scaling)
        found = detector(h[..., 0], h, 1.0, **detector_options([receiver]))
        receiver.scale(
            found.llr, found.alpha, BitContext.of(found, link.stream_bits, h, jnp.ones(1))
        )

    try:
        if scaling is not None:
            jax.eval_shape(scaled)
    except MissingRankError:
        return False
    return True
