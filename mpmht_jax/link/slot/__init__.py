"""A 5G NR slot as a kind of link."""

from mpmht_jax.link.slot import air  # noqa: F401 (it registers how a slot is sent)
from mpmht_jax.link.slot.slot_link import SlotLink as SlotLink
