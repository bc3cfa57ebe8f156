"""Every real option of every built-in part trains alone, stays in range and loads again."""

import dataclasses
import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ldpc
import mpmht_jax as mj
from ldpc.runtime.ranges import HasOptions, real_options
from mpmht_jax.cli import main
from mpmht_jax.cli.links import build_link
from mpmht_jax.cli.receivers import build_receivers
from mpmht_jax.core.part import parts_in
from mpmht_jax.training.choice import numbers, of_the_link, with_starts

PLAIN = "--streams 2 --modulation qpsk --code nr:20:48 --iterations 2"
SLOT = "--slot prbs=1:symbols=8 --streams 1 --mcs 1:5 --iterations 2 --detector zf"
# Flags, and the weights that are each learned alone.
CASES = {
    f"{PLAIN} --scaling linear:0.5+exponential:1+constant:1+clip:4+condition:0.1": "scaling",
    f"{PLAIN} --detector kbest:k=2": "detector",
    f"{PLAIN} --detector sphere:clip=4": "detector",
    f"{PLAIN} --detector ep": "detector",
    f"{PLAIN} --detector switching": "detector",
    f"{PLAIN} --detector lattice:clip=4": "detector",
    f"{PLAIN} --detector zf --rule normalized-min-sum --damping 0.2": "decoder",
    f"{PLAIN} --detector zf --rule fixed-min-sum --fixed-point 0.25": "decoder",
    f"{PLAIN} --detector mmse-pic --passes 2 --rule offset-min-sum": "pass_weights",
    f"{PLAIN} --detector zf --rule normalized-min-sum": "pass_weights.factor",
    f"{PLAIN} --detector zf --channel kronecker:rx=0.5:tx=0.5": "channel power",
    f"{PLAIN} --detector zf --channel rician --csi error=0.01:correlation=0.99": "channel csi",
    f"{PLAIN} --detector zf --channel keyhole:0.5 --interference 3": "channel interference",
    f"{PLAIN} --detector zf --channel ill-conditioned:10 --evm 0.1": "channel evm",
    f"{PLAIN} --detector zf --channel precoded:codebook:error=0.1:bits=1": "channel",
    f"{PLAIN} --detector zf --channel tdl:A": "channel",
    f"{SLOT} --channel tdl:A:doppler=300 --estimator wiener:3e-7:100": "channel.doppler estimator",
    f"{SLOT} --channel cdl:A:doppler=300:sector=60 --estimator ls": "channel",
}


def built(flags):
    options = main.commands["bler"].make_context("bler", flags.split()).params
    link = build_link(options)
    return link, build_receivers(options, link)[0]


def chosen(flags):
    link, receiver = built(flags)
    receiver = with_starts(link, receiver, heads := CASES[flags].split())
    names = [x for x in numbers(link, receiver)[0] if any(re.search(head, x) for head in heads)]
    return link, receiver, names


def test_the_cases_hold_every_option():
    def kinds(cls):
        return [cls, *(kind for child in cls.__subclasses__() for kind in kinds(child))]

    exported = {
        getattr(package, name)
        for package in (mj, ldpc)
        for name in package.__all__
        if name[0].isupper() and isinstance(getattr(package, name), type)
    }
    classes = [cls for cls in kinds(HasOptions) if cls in exported]
    every = {(c, f.name) for c in classes for f in dataclasses.fields(c) if "range" in f.metadata}
    held = {
        (type(part), name)
        for link, receiver, _ in map(chosen, CASES)
        for part in parts_in((link, receiver))
        for name, *_ in real_options(part)
    }
    assert every == held


@pytest.mark.slow
@pytest.mark.parametrize("flags", CASES)
def test_each_option_trains_alone_and_loads(flags, mpmht):
    link, receiver, names = chosen(flags)
    assert names
    for name in names:
        start = np.mean(numbers(link, receiver)[0][name])
        table = np.ndim(numbers(link, receiver)[0][name]) > 0
        # The counted loss serves every option, and all of a case share its one program.
        options = {"loss": "decoder" if table else "bler", "steps": 3, "batch": 32}
        trained = mj.train(
            link,
            receiver,
            4,
            learn=name,
            validation_frames=0,
            out="a.json",
            overwrite=True,
            **options,
        )
        assert list(trained.weights) == [name]
        assert abs(np.mean(trained.weights[name]) - start) < (abs(start) or 2)
        if of_the_link(link, [name]):
            assert (
                numbers(mj.load_parts("a.json", link, receiver).link, receiver)[0][name]
                == trained.weights[name]
            )
        else:
            assert "frames" in mpmht(
                "bler", *flags.split(), "--weights=a.json", "--snr=4", "--max-frames=1"
            )


@pytest.mark.slow
def test_seconds_and_hertz_are_learned_on_their_own_scale():
    channel, wrong = mj.TDL("C", 3e-7, doppler=900), mj.Wiener(3e-8, 100)
    link = mj.SlotLink(mj.Slot(2), ldpc.mcs(1, 12), rx=2, channel=channel, estimator=wrong)
    options = {"loss": "cross-entropy", "batch": 16, "validation_frames": 0}
    values = mj.train(link, mj.ZF(4), 10, learn="estimator", **options).values
    assert values["estimator.delay_spread"] == pytest.approx(3e-7, rel=0.6)
    assert values["estimator.doppler"] == pytest.approx(900, rel=0.3)


def test_clamped_moves_every_option_into_its_range():
    decoder = mj.Decoder(rule="fixed-min-sum", offset=0.5, fixed_point=ldpc.FixedPoint())
    receiver = mj.Receiver(mj.EP(2), mj.LinearScaling(), decoder=decoder)
    link = mj.Link(ldpc.nr_code(20, 48), 2, channel=mj.Keyhole(0.5))
    low = jax.jit(lambda x: mj.clamped(jax.tree.map(lambda v: v - 9, x)))((link, receiver))
    assert [float(x) for x in jax.tree.leaves(low)] == [-9, 0, 0, 1, 0, 0, 2**-15]
    assert jax.tree.leaves(mj.clamped((link, receiver))) == jax.tree.leaves((link, receiver))


@pytest.mark.parametrize(
    "scaling",
    [mj.TableScaling(2, 2), mj.ChainScaling([mj.ConstantScaling(3.0), mj.NetworkScaling(2)])],
)
def test_networks_and_tables_learn_in_a_loop_of_ones_own(scaling):
    llr, context = jnp.array([1.0, -2]), mj.BitContext(None, jnp.zeros(2), jnp.zeros(2))
    receiver, sgd = mj.Receiver(mj.MPMHT(2), scaling), optax.sgd(0.02)

    def loss(receiver):
        return ((receiver.scaling(llr, jnp.zeros(2), context) - llr / 2) ** 2).mean()

    @jax.jit
    def step(receiver):
        return mj.clamped(
            optax.apply_updates(
                receiver, sgd.update(jax.grad(loss)(receiver), sgd.init(receiver))[0]
            )
        )

    moved = step(step(receiver))
    assert loss(moved) < loss(receiver)
    assert jax.tree.structure(moved) == jax.tree.structure(receiver)
    changes = [
        np.any(a != b) for a, b in zip(*map(jax.tree.leaves, (moved, receiver)), strict=True)
    ]
    assert all(changes)


class ByNoise(nn.Module):
    @nn.compact
    def __call__(self, llr, alpha, context):
        low, power = (self.param(name, nn.initializers.zeros, ()) for name in ("log", "power"))
        return llr * jnp.exp(low) * context.noise**power


def test_one_scaling_learns_from_several_links_and_sees_their_noise(recwarn):
    def blind(bits):  # takes the noise to be 1, so the right gain is 1 / noise
        return mj.Receiver(lambda y, h, noise: mj.ZF(bits)(y, h, 1.0).llr, ByNoise())

    links = [mj.Link(ldpc.nr_code(32, 64), bits, channel=mj.AWGN()) for bits in (1, 2)]
    options = {"loss": "cross-entropy", "steps": 60, "batch": 16, "validation_frames": 32}
    trained = mj.train(links, [blind(1), blind(2)], [(-6, -3), 4], **options)
    assert trained.values == pytest.approx({"log": 0, "power": -1}, abs=0.12)
    assert trained.history["validation"][0]["blocks"] == 64
    mj.simulate(links[1], dataclasses.replace(blind(2), scaling=trained), 4, max_frames=1)
    assert not recwarn.list
    with pytest.raises(ValueError, match="2 links, 2 receivers and 3 entries"):
        mj.train(links, blind(1), [1, 2, 3])
