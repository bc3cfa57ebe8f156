import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.receiver.slot_front_end import pilots_of

SLOT, MCS = mj.Slot(1, symbols=4), ldpc.mcs(1, 5)
LINK = mj.SlotLink(SLOT, MCS, rx=2, channel=mj.Rayleigh())
FLAGS = [
    "--slot",
    "prbs=1:symbols=4",
    "--mcs",
    "1:5",
    "--streams",
    "1",
    "--rx",
    "2",
    "--channel",
    "rayleigh",
]
ZF = mj.ZF(2)
KEYS = mj.frame_keys(0, 64)


def test_estimators_side_by_side_count_as_they_do_alone(mpmht):
    run = ["bler", *FLAGS, "--detector=zf", "--snr=-2", "--min-errors=0", "--max-frames"]
    mpmht(*run, 64, "--estimator=known,ls", "--out=both")
    shown = mpmht(*run, 128, "--estimator=known,ls", "--out=both")
    mpmht(*run, 128, "--estimator=ls", "--out=ls")
    both, alone = mj.load_run("both"), mj.load_run("ls")
    assert both.names == ["zf estimator=known", "zf estimator=ls"]
    assert "wiener" not in shown
    assert both.rows[1].bit_errors == alone.rows[0].bit_errors
    assert both.difference(-2, 1, 0).low > 0


@pytest.mark.slow
def test_a_receivers_front_end_serves_every_pass_and_transmission():
    users = [SLOT.user(MCS), mj.User(mj.Uncoded(4), 4, counted=False, power_db=-3, evm=0.05)]
    link = mj.SlotLink(
        SLOT, users=users, rx=3, channel=mj.Rayleigh(), harq=2, interference=mj.Interference(6)
    )
    parts = {"passes": 2, "keep_messages": True, "decoder": mj.Decoder(3)}
    plain = mj.Receiver(mj.MMSEPIC((2, 4)), **parts)
    own = dataclasses.replace(plain, estimator="known", covariance="white")
    told = dataclasses.replace(link, estimator=None, interference=mj.Interference(6, irc=False))
    found, wanted = mj.run_frame(KEYS, link, own, 2), mj.run_frame(KEYS, told, plain, 2)
    assert found.slots.shape == (64, 1, 1)
    assert set(np.unique(found.slots)) == {1, 2}
    assert found.delivered[found.slots == 2].any()
    jax.tree.map(np.testing.assert_array_equal, found, wanted)


@pytest.mark.parametrize(
    ("other", "inr"),
    [
        (None, 0),
        (mj.Interference(10), 10),
        (mj.Interference(10, channel=mj.Recorded(np.full((2, 1), 0.1j), None, "rt", "none")), 0.1),
    ],
)
def test_the_filter_is_told_of_the_interference_that_is_there(other, inr):
    link = dataclasses.replace(LINK, interference=other)
    assert pilots_of(link, mj.observe(KEYS[0], link, 0)).noise == pytest.approx(1 + inr)


def matched(observation):
    """The LLRs of one QPSK stream, from the true channel."""
    z = (observation.genie.h[..., 0].conj() * observation.y).sum(-1)
    return 8**0.5 * jnp.stack([z.real, z.imag], -1) / observation.noise[:, None, None, None]


def test_a_detector_may_take_the_whole_observation():
    seen = mj.observe(KEYS, LINK, 0)
    wanted = mj.receive(seen, LINK, mj.Receiver(ZF, estimator="known"))
    np.testing.assert_allclose(mj.receive(seen, LINK, matched).llr[0], wanted.llr[0], atol=1e-3)
    with pytest.raises(ValueError, match=r"shape \(64, 4, 12, 2\)"):
        mj.receive(seen, LINK, lambda observation: observation.y.real[..., :1])
    with pytest.raises(ValueError, match="observe"):
        mj.receive(mj.Frame((), *[seen.y] * 4), LINK, matched)


class Gain(nn.Module):
    @nn.compact
    def __call__(self, observation):
        return self.param("gain", nn.initializers.constant(0.1), ()) * matched(observation)


@pytest.mark.slow
def test_such_a_detector_trains_and_is_counted():
    detector = Gain().bind({"params": {"gain": jnp.float32(0.1)}})
    options = {"steps": 30, "batch": 16, "validation_frames": 0}
    trained = mj.train(LINK, mj.Receiver(detector), -2, learn="detector", **options)
    assert 0.3 < jax.tree.leaves(trained.weights)[0] < 2
    results = mj.simulate(LINK, [detector, trained.receiver], -2, min_errors=0, max_frames=256)
    assert results.difference(-2, 1, 0).high < 0


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: mj.Receiver(ZF, estimator="best"), "adaptive"),
        (lambda: mj.Receiver(ZF, covariance="guessed"), "estimated"),
        (lambda: mj.Receiver(matched, estimator="ls"), "no effect"),
        (
            lambda: mj.run_frame(
                KEYS, mj.Link(mj.Uncoded(8), 2), mj.Receiver(ZF, estimator="ls"), 0
            ),
            "needs pilots",
        ),
        (lambda: mj.SlotLink(SLOT, users=[SLOT.user(MCS, counted=False)]), "count at least one"),
        (lambda: SLOT.user(MCS, evm=3.5), "not percent"),
        (lambda: mj.Slot(first_symbol=3), "6.4.1.1.3"),
        (lambda: mj.Slot(cdm_groups=1, ports=(0, 2)), "cdm_groups=2"),
    ],
)
def test_bad_input_names_the_fix(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["train", *FLAGS, "--estimator=ls,known", "--out=a.json"], "mpmht bler"),
        (["bler", "--user=data-id=5"], "needs a slot"),
        (["bler", "--slot=prbs=1", "--user=modulation=qpsk"], "counted=false"),
        (["bler", "--interference=inr-db=3:channel=TDLA30-10"], "needs a slot"),
    ],
)
def test_bad_flags_name_the_fix(mpmht, flags, words):
    assert words in mpmht(*flags, fails=True)
