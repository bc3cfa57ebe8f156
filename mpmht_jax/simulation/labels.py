"""What tables and messages call a link and its receivers."""

import warnings
from collections.abc import Sequence
from typing import Any

import ldpc
from mpmht_jax.core.catalogues import DETECTORS, ESTIMATORS
from mpmht_jax.core.description import differences
from mpmht_jax.core.options import Catalogue
from mpmht_jax.core.own_parts import Bound
from mpmht_jax.core.part import settled
from mpmht_jax.link.codes import Uncoded
from mpmht_jax.link.link import Link, counted
from mpmht_jax.link.slot.slot_link import SlotLink, estimator_text
from mpmht_jax.receiver.decoder import Decoder, changed_settings
from mpmht_jax.receiver.receiver import KNOWN, Receiver
from mpmht_jax.receiver.scalings.rules import format_scaling
from mpmht_jax.simulation.recognising import (
    describe_link,
    describe_receiver,
    uses_default_estimator,
)


def label_setup(link: Link, receivers: Sequence[Receiver]) -> dict[str, Any]:
    """The names and sizes that tables and plots need."""
    return {
        "link": label_link(link, receivers),
        "metric": "ber"
        if all(isinstance(user.code, Uncoded) for user in counted(link))
        else "bler",
        "payload_bits": [int(user.code.k) for user in counted(link)],
        "vectors": int(link.vectors),
        "ebn0_offset_db": link.ebn0_db(0),
        "receivers": label_receivers(receivers),
    } | ({"transmissions": link.transmissions} if link.transmissions else {})


def label_link(link: Link, receivers: Sequence[Receiver]) -> str:
    """`str(link)`, without an estimator that no receiver uses."""
    if isinstance(link, SlotLink) and not uses_default_estimator(receivers):
        return str(link).replace(f", {estimator_text(link)}", "")
    return str(link)


def label_receivers(receivers: Sequence[Receiver]) -> list[dict[str, Any]]:
    """Each receiver's detector and scaling as text, and a name that no other has."""
    labels: list[dict[str, Any]] = []
    for receiver in receivers:
        detector = _named(DETECTORS, receiver.detector, "bits_per_symbol")
        scaling = "none"
        if receiver.scaling is not None:
            named = receiver.training and receiver.training.notation
            scaling = format_scaling(receiver.scaling, True) or named or _own(receiver.scaling)
        parts = [detector] + [scaling] * (receiver.scaling is not None)
        if (estimator := receiver.estimator) is not None:
            text = estimator if isinstance(estimator, str) else _named(ESTIMATORS, estimator)
            parts.append(f"estimator={text}")
        parts += [f"covariance={receiver.covariance}"] * bool(receiver.covariance)
        parts += [f"passes={receiver.passes}"] * (receiver.passes > 1)
        parts += ["keep-messages"] * receiver.keep_messages
        parts += ["weighted"] * (receiver.pass_weights is not None)
        if isinstance(receiver.decoder, Decoder):
            parts += [f"{key}={_text(x)}" for key, x in changed_settings(receiver.decoder).items()]
        else:
            parts.append(_own(receiver.decoder))
        name = stem = str(receiver.name or " ".join(parts))
        copy = 1
        while any(label["receiver"] == name for label in labels):
            copy += 1
            name = f"{stem} #{copy}"
        labels.append(
            {"receiver": name, "detector": detector, "scaling": scaling, "passes": receiver.passes}
        )
    return labels


def warn_if_trained_elsewhere(link: Link, receivers: Sequence[Receiver]) -> None:
    """Warn of each trained scaling that meets another link or receiver than it was trained with."""
    for receiver, label in zip(receivers, label_receivers(receivers), strict=True):
        if receiver.training is not None:
            subject = f"the scaling {label['scaling']}"
            warn_of_other_use(subject, receiver.training.config, link, receiver, "decoder")


def warn_of_other_use(
    subject: str, config: dict[str, Any], link: Link, receiver: Receiver, *more: str
) -> None:
    """Warn if the link, the detector, the passes or `more` keys differ from a training's."""
    now = {"link": describe_link(link), **describe_receiver(receiver)}
    keys = ("link", "detector", *more, "passes", "keep_messages", "estimator", "covariance")
    trained = [config, *config.get("more_links", ())]

    def compared(setup: dict[str, Any]) -> dict[str, Any]:
        """An estimator is the same, whoever holds it, and no RNTI bears on a training."""
        found = {key: setup.get(key) for key in keys}
        if isinstance(of_link := found["link"], dict) and "slot" in of_link:
            found["estimator"] = found["estimator"] or of_link.get("estimator") or KNOWN
            users = [
                user | {"code": user["code"] | {"transmissions": None}} for user in of_link["users"]
            ]
            found["link"] = of_link | {"estimator": None, "users": users}
        return found

    found = min((list(differences(compared(one), compared(now))) for one in trained), key=len)
    if found:
        warnings.warn(
            f"{subject} was trained for a different link or receiver: {'; '.join(found[:4])}. "
            "Train it again for the best result",
            stacklevel=4,
        )


def _text(value: Any) -> str:
    """A setting; one that was learned shows six digits."""
    if isinstance(value, ldpc.FixedPoint):
        return ":".join(map(_text, vars(value).values()))
    return str(
        value
        if isinstance(value, int | str) or not hasattr(value, "__float__")
        else float(f"{float(value):.6g}")
    )


def _named(catalogue: Catalogue, part: Any, *omit: str) -> str:
    return catalogue.registered_text(part) or catalogue.format(settled(part), *omit) or _own(part)


def _own(component: Any) -> str:
    component = component.module if isinstance(component, Bound) else component
    return getattr(component, "__name__", type(component).__name__)
