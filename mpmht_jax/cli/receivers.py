"""From the text of flags to receivers. Each function removes the flags that it uses."""

import dataclasses
import itertools
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import ldpc
from ldpc.runtime.checks import user_path
from mpmht_jax.cli.parsing import Flags, take
from mpmht_jax.cli.plans import NOTHING_PENDING, Pending
from mpmht_jax.cli.registry import pass_on_name
from mpmht_jax.core.catalogues import SCALINGS, parse_detector
from mpmht_jax.core.hosts import from_leader, leaders_copy
from mpmht_jax.core.names import NAMES
from mpmht_jax.core.options import parse_options, read_options, read_value, split_words
from mpmht_jax.core.own_draws import keyed
from mpmht_jax.core.own_parts import initial_key, ready
from mpmht_jax.core.part import changed
from mpmht_jax.link.link import Link
from mpmht_jax.receiver.decoder import Decoder
from mpmht_jax.receiver.receiver import Receiver, detector_options, takes_prior
from mpmht_jax.receiver.scalings.context import BitContext, MissingRankError, apply_scaling
from mpmht_jax.receiver.scalings.rules import Rule, parse_scaling, stage_texts
from mpmht_jax.simulation.labels import label_receivers
from mpmht_jax.training.choice import of_the_link
from mpmht_jax.training.trained import Trained, load_scaling, placed, read_trained

_DECODER_KEYS = ("iterations", "rule", "schedule", "factor", "offset", "fixed_point", "damping")
_FRONT_KEYS = ("estimator", "covariance")
_PASS_KEYS = ("keep_messages", "weights")
_KINDS = dict.fromkeys(
    ("detector", "scaling", *_FRONT_KEYS, *_DECODER_KEYS, *_PASS_KEYS, "name"), "str"
)
_KINDS |= {"passes": "int", "iterations": "int", "keep_messages": "bool"}
_KINDS |= dict.fromkeys(("factor", "offset", "damping"), "float")


def build_decoder(flags: Flags) -> Decoder:
    """The decoder of the decoder flags."""
    fields = take(flags, *_DECODER_KEYS)
    if "fixed_point" in fields:
        parts = fields["fixed_point"].split(":")
        numbers = parse_options(ldpc.FixedPoint, "fixed-point", parts, {})
        fields["fixed_point"] = ldpc.FixedPoint(**numbers)
    return Decoder(**fields)


def build_scaling(text: str, pending: Pending = NOTHING_PENDING, untrained: bool = False) -> Any:
    """What `--scaling` names: None, a scaling, or a trained file.

    Unless `untrained`, each stage must be given its value, so that no default passes for a result.
    Any scaling stands in for a file that a study has yet to train.
    """
    text = os.path.expanduser(text.strip())
    if pending.will_hold(text):
        return parse_scaling("constant")
    if text.lower() == "none":
        return None
    names = [NAMES.spelt_name(x.split(":")[0], SCALINGS.names) for x in stage_texts(text)]
    if not names[0] and (text.lower().endswith(".json") or from_leader(Path(text).is_file)):
        with leaders_copy(Path(text)) as file:  # a study may have trained it there
            return load_scaling(file)
    scaling = parse_scaling(text)
    for name, stage in zip(names, stage_texts(text), strict=True):
        # The factory of a user's scaling may load its weights.
        valued = name in SCALINGS.own or (":" in stage and isinstance(parse_scaling(stage), Rule))
        if not (untrained or valued):
            raise ValueError(
                f"scaling {stage!r} has no value yet; give the file that `mpmht train --scaling "
                f"{text}` writes, or a value as in exponential:1.2"
            )
    return scaling


def build_receivers(flags: Flags, link: Link, pending: Pending = NOTHING_PENDING) -> list[Receiver]:
    """Those of `--receiver`, or else every combination of the lists.

    In a combination, a detector that has no ranks stays unscaled, provided that another has them.
    Likewise, one that takes no priors runs once, with the decoder iterations of all the passes.
    """
    lists = {key: flags.pop(key).split(",") for key in ("detector", "scaling", "passes")}
    front = {key: text.split(",") for key, text in take(flags, *_FRONT_KEYS).items()}
    if texts := flags.pop("receiver"):
        lists |= front
        if many := [key for key, values in lists.items() if len(values) > 1]:
            raise ValueError(
                f"a list in --{many[0]} cannot go with --receiver; use one or the other"
            )
        shared = {key: read_value(key, values[0], _KINDS[key]) for key, values in lists.items()}
        shared |= take(flags, *_DECODER_KEYS, *_PASS_KEYS)
        each = [read_options("--receiver", split_words(x), _KINDS, in_order=False) for x in texts]
        return _spelt_out(link, shared, each, pending)

    detectors = [parse_detector(text, link.bits_per_symbol) for text in lists["detector"]]
    scalings = [build_scaling(text, pending) for text in dict.fromkeys(lists["scaling"])]
    passes = [read_value("passes", text, "int") for text in lists["passes"]]
    keep, weights = (flags.pop(key) for key in _PASS_KEYS)
    if keep and max(passes) == 1:
        raise ValueError("--keep-messages has no effect on one pass; add, say, --passes 3")
    fitting = {s: [d for d in detectors if _can_scale(link, d, s)] or detectors for s in scalings}
    combinations = dict.fromkeys(
        (d, s if d in fitting[s] else None, p)
        for d, s, p in itertools.product(detectors, scalings, passes)
    )
    decoder = build_decoder(flags)

    def combined(chosen: tuple[str, ...], detector: Any, scaling: Any, count: int) -> Receiver:
        owed, count = (count, 1) if _runs_once(detector, detectors) else (1, count)
        fields: Flags = dict(zip(front, chosen, strict=True))
        fields |= {"decoder": decoder, "passes": count, "keep_messages": keep}
        receiver = build_receiver(link, detector, scaling, weights, pending, **fields)
        return _with_effort_of(owed, receiver)

    fronts = dict.fromkeys(itertools.product(*front.values()))
    return [combined(chosen, *parts) for chosen in fronts for parts in combinations]


def build_receiver(
    link: Link, detector: Any, scaling: Any, weights: str | None, pending: Pending, **fields: Any
) -> Receiver:
    """A receiver with all that the trained files of `--scaling` and `--weights` hold."""
    whole = isinstance(scaling, Trained) and scaling.parts != ["scaling"]
    receiver = Receiver(detector, None if whole else scaling, **fields)
    receiver = _with_trained(link, receiver, scaling, "--scaling") if whole else receiver
    if weights is None or weights == "none" or pending.will_hold(user_path(weights)):
        return receiver
    with leaders_copy(user_path(weights)) as copy:
        return _with_trained(link, receiver, read_trained(copy), weights)


def _with_trained(link: Link, receiver: Receiver, trained: Trained, file: str) -> Receiver:
    trained = placed(trained, link, receiver, file)
    fitted = trained.receiver
    for name in (theirs := of_the_link(link, trained.weights)):
        if not name.startswith("estimator."):
            raise ValueError(
                f"{file} holds {name}, which belongs to the link; read it with "
                "mj.load_parts, or for a registered channel write --channel NAME:weights=FILE"
            )
    if theirs:
        fitted = changed(fitted, estimator=trained.link.estimator)  # type: ignore[attr-defined]
    pass_on_name("detector", receiver.detector, fitted.detector)
    pass_on_name("scaling", receiver.scaling, fitted.scaling)
    pass_on_name(
        "estimator", receiver.estimator or getattr(link, "estimator", None), fitted.estimator
    )
    return fitted


def _spelt_out(link: Link, shared: Flags, each: list[Flags], pending: Pending) -> list[Receiver]:
    """The receivers with the fields in `each`, which override the `shared` flags."""
    bits, built = link.bits_per_symbol, []
    detectors = [parse_detector((shared | own)["detector"], bits) for own in each]
    for own, detector in zip(each, detectors, strict=True):
        fields = shared | own
        weights, scaling = (
            fields.pop("weights", None),
            build_scaling(fields.pop("scaling"), pending),
        )
        once = _runs_once(detector, detectors) and own.get("passes", 1) == 1
        decoder = build_decoder(fields)
        fields |= {"detector": detector, "decoder": decoder} | ({"passes": 1} if once else {})
        receiver = build_receiver(link, scaling=scaling, weights=weights, pending=pending, **fields)
        owed = shared["passes"] if once and "iterations" not in own else 1
        built.append(_with_effort_of(owed, receiver))
    return built


def _runs_once(detector: Any, detectors: list[Any]) -> bool:
    """Whether `--passes` is meant for the others. If it can serve none, `Receiver` refuses it."""
    return not takes_prior(detector) and any(map(takes_prior, detectors))


def _with_effort_of(passes: int, receiver: Receiver) -> Receiver:
    """`receiver`, which runs once, with the decoder iterations of so many `passes`."""
    if passes == 1:
        return receiver
    total = passes * receiver.decoder.iterations
    receiver = dataclasses.replace(receiver, decoder=changed(receiver.decoder, iterations=total))
    if receiver.name is None and total == Decoder().iterations:
        # A label leaves out the default, which is not what --iterations says here.
        label = label_receivers([receiver])[0]["receiver"]
        return changed(receiver, name=f"{label} iterations={total}")
    return receiver


def _can_scale(link: Link, detector: Any, scaling: Any) -> bool:
    scaling = scaling.scaling if isinstance(scaling, Trained) else scaling

    def scaled() -> None:
        h = jnp.ones((1, link.rx, link.streams), complex)
        receiver, key = Receiver(detector, scaling), initial_key(0)
        found = ready(keyed(detector, key))(h[..., 0], h, 1.0, **detector_options([receiver]))
        context = BitContext.of(found, link.stream_bits, h, jnp.ones(1))
        apply_scaling(keyed(receiver.scaling, key), found.llr, found.alpha, context)

    try:
        if scaling is not None:
            jax.eval_shape(scaled)
    except MissingRankError:
        return False
    return True
