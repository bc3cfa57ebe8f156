"""The programs that an accelerator would get: no kernel, no host, and few steps in sequence."""

import jax
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.receiver.receiver import ReceiverBank
from mpmht_jax.training.choice import Choice
from mpmht_jax.training.gradient import loss_and_gradient, step_frames

FRAMES = 1024
SMALL, LARGE = mj.Link.preset("4x4-16qam"), mj.Link.preset("8x8-qpsk")


def counting(link, receiver):
    return lambda snr: mj.run_frame(mj.frame_keys(0, FRAMES), link, receiver, snr)


def training(snr):
    receiver = mj.Receiver(mj.MPMHT(4), mj.ExponentialScaling(1.0))
    parts = SMALL, ReceiverBank((receiver,)), (Choice.matching("scaling", SMALL, receiver),)
    return loss_and_gradient(step_frames(SMALL, 0, 0, FRAMES), *parts, (snr, snr), "decoder", None)


def lowered(program, platform, layout):
    with ldpc.use_layout(layout):
        return jax.jit(lambda snr: program(snr)).trace(5.0).lower(lowering_platforms=(platform,))


def loop_steps(program):
    """Steps of all loops, nested ones included. A loop lasts as long as its largest bound."""
    module = program.compiler_ir("stablehlo")
    functions = {op.name.value: op for op in module.body.operations if hasattr(op.name, "value")}

    def inside(op):
        own = [x for region in op.regions for block in region.blocks for x in block.operations]
        called = "callee" in op.attributes
        return own + ([functions[op.attributes["callee"].value]] if called else [])

    def bounds(op):
        text = str(op.attributes["value"]) if op.operation.name == "stablehlo.constant" else ""
        own = [int(text[6:].partition(">")[0])] if text.endswith("tensor<i32>") else []
        return own + [bound for x in inside(op) for bound in bounds(x)]

    def steps(op):
        total = sum(map(steps, inside(op)))
        if op.operation.name != "stablehlo.while":
            return total
        condition = op.regions[0].blocks[0].operations
        return (1 + total) * max([1, *(bound for x in condition for bound in bounds(x))])

    return steps(functions["main"])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("program", "most"),
    [
        (counting(SMALL, mj.MPMHT(4)), 40),
        (counting(LARGE, mj.SoftMPMHT(2)), 80),
        (counting(SMALL, [mj.LMMSE(4), mj.EP(4), mj.KBest(4)]), 120),
        (training, 45),
        (counting(mj.Link.preset("G-FR1-A7-3"), mj.MPMHT(4)), 2200),
    ],
    ids=["paper", "soft", "baselines", "training", "slot"],
)
@pytest.mark.slow
def test_an_accelerator_takes_few_steps(platform, program, most):
    found = lowered(program, platform, "accelerator")
    assert not any(
        word in found.as_text() for word in ("callback", "mpmht_kernels", "syevd", "Eigh")
    )
    assert 0 < loop_steps(found) <= most


def test_the_count_sees_the_many_steps_of_the_cpus_layout():
    vectors = FRAMES * SMALL.vectors
    assert loop_steps(lowered(counting(SMALL, mj.MPMHT(4)), "tpu", "cpu")) > vectors / 64


def test_loop_steps_of_a_known_program():
    def nested(x):
        return jax.lax.fori_loop(0, 7, lambda _, x: jax.lax.map(jax.numpy.sin, x), x * np.ones(5))

    assert loop_steps(lowered(nested, "cuda", "cpu")) == 7 * (1 + 5)
