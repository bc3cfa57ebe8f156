"""From the text of flags to the link of a 5G slot."""

import dataclasses
from typing import Any

import ldpc
from mpmht_jax.cli.parsing import Flags
from mpmht_jax.link.codes import Uncoded
from mpmht_jax.link.slot.slot import Slot
from mpmht_jax.link.slot.slot_link import SlotLink
from mpmht_jax.link.user import User
from mpmht_jax.names.reference_channels import REFERENCE_CHANNELS
from mpmht_jax.names.syntax import parse_options, read_value
from mpmht_jax.names.table import parse_estimator, parse_modulation

_USUAL = "G-FR1-A4-25"
_INSTEAD = {
    "coherence": "the channel varies as its doppler and delays say",
    "csi": "use --estimator",
    "code": "use --mcs",
    "modulation": "use --mcs, or a --user with counted=false and no mcs",
}


def build_slot_link(name: str | None, shared: Flags, each: list[Flags], options: Flags) -> SlotLink:
    """The reference channel `name`, changed by the flags of all users, of `each`, and the rest."""
    if name not in (None, *REFERENCE_CHANNELS):
        raise ValueError(
            f"--link {name} has no slot; leave it out, or use a reference channel such as {_USUAL}"
        )
    for given in (options, shared, *each):
        uncoded = {"modulation"} if given.get("counted") is False and "mcs" not in given else set()
        for key in (given.keys() & _INSTEAD.keys()) - uncoded:
            raise ValueError(f"{key}={given[key]} cannot go with a slot; {_INSTEAD[key]}")
    base = REFERENCE_CHANNELS[name or _USUAL]
    usual = {"mcs": "{}:{}".format(*base.mcs), "streams": 1 if each else base.layers}
    each = [usual | shared | own for own in each or [{}]]
    streams = sum(own["streams"] for own in each)

    text = options.pop("slot", "").strip()
    fields = parse_options(Slot, "--slot", text.split(":") if text else [], {})
    fields = base.slot | fields
    single = 2 if fields.get("cdm_groups") == 1 else 4  # the ports of single DMRS symbols
    fields.setdefault("dmrs_length", 1 + (streams > single))
    slot = Slot(**fields)
    if "estimator" in options:
        options["estimator"] = parse_estimator(options["estimator"])
    options["users"] = [_user(slot, **own) for own in each]
    if name:
        return SlotLink.preset(name, slot=slot, **{"rx": base.antennas(streams)} | options)
    return SlotLink(slot, **options)


def _user(slot: Slot, mcs: str, streams: int, **more: Any) -> User:
    if "modulation" in more:
        for key in more.keys() & {"rnti", "data_id"}:
            raise ValueError(
                f"{key} has no effect on an uncoded user; leave it out, or give an mcs"
            )
        sizes = parse_modulation(more.pop("modulation"))
        user = User(Uncoded(1), sizes, len(sizes) if isinstance(sizes, tuple) else streams, **more)
        return dataclasses.replace(user, code=Uncoded(user.width))
    if len(parts := mcs.split(":")) != 2:
        raise ValueError(f"mcs {mcs!r} is not TABLE:INDEX; the slot sets the length, so write 1:17")
    return slot.user(
        ldpc.mcs(*(read_value("each part of mcs", x, "int") for x in parts)), streams, **more
    )
