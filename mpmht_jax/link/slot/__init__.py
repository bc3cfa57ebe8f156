"""A 5G NR uplink slot as a kind of link: its grid, pilots, channel estimation and HARQ."""

from mpmht_jax.link.slot import harq  # noqa: F401 (it registers how a slot is sent, and sent again)
from mpmht_jax.link.slot.slot_link import SlotLink as SlotLink
