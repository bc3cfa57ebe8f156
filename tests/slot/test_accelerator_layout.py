"""A slot in the accelerator's layout, whose Wiener filters are factorised ahead."""

import dataclasses

import jax
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.receiver.front_end import view_of, with_factorised_filters
from mpmht_jax.receiver.receiver import ReceiverBank

KEYS, MCS = mj.frame_keys(3, 24), ldpc.mcs(1, 2)
SLOT = mj.Slot(2, symbols=6)
LINK = mj.SlotLink(SLOT, MCS, streams=3, rx=3)
OWN = mj.Receiver(mj.LMMSE(2), estimator=mj.Wiener(300e-9, 500, prbs=1))


def factorises(link, receiver):
    def views(seen):
        with ldpc.use_layout("accelerator"):
            bank = with_factorised_filters(link, ReceiverBank((receiver,)))
        return view_of(seen, link, bank.receivers[0])

    return views


@pytest.mark.parametrize("receiver", [mj.Receiver(mj.LMMSE(2)), OWN], ids=["link", "receiver"])
def test_a_filter_factorised_ahead_gives_the_same_estimate(receiver):
    seen, views = mj.observe(KEYS[:2], LINK, np.array([0.0, 20.0])), factorises(LINK, receiver)
    wanted = jax.jit(lambda seen: view_of(seen, LINK, receiver)).trace(seen)
    found = jax.jit(views).trace(seen)
    assert "eigh" in str(wanted.jaxpr)
    assert "eigh" not in str(found.jaxpr)
    for a, b in zip(*(x.lower().compile()(seen) for x in (found, wanted)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)


def test_statistics_that_are_traced_stay_in_the_program():
    def views(doppler, seen):
        link = dataclasses.replace(LINK, channel=mj.TDL("C300", doppler=doppler))
        return factorises(link, mj.Receiver(mj.LMMSE(2)))(seen)

    seen = jax.eval_shape(lambda: mj.observe(KEYS, LINK, 0.0))
    assert "eigh" in str(jax.make_jaxpr(views)(100.0, seen))


@pytest.mark.slow
def test_both_layouts_count_the_same_with_retransmissions():
    link = mj.SlotLink(mj.Slot(1, symbols=6), ldpc.mcs(1, 9), rx=2, harq=2)
    wanted = mj.map_frames(link, mj.MPMHT(2), 0.0, 48)
    with ldpc.use_layout("accelerator"):
        found = mj.map_frames(link, mj.MPMHT(2), 0.0, 48)
    assert 0 < wanted.delivered.sum() < 48 < wanted.slots.sum() < 96
    np.testing.assert_array_equal(found.slots, wanted.slots)
    np.testing.assert_array_equal(found.delivered, wanted.delivered)
