"""Every kernel once, against the JAX code. The two halves may run on different processors.

`python -P kernel_agreement.py write FILE.npz` stores what the JAX code gives, and `check FILE.npz`
holds each instruction set of the installed kernels against that.
"""

import re
import sys
from pathlib import Path

import jax
import numpy as np

import ldpc
import mpmht_jax as mj
from ldpc.runtime.kernels.library import instruction_sets, load_failure, use_instruction_set

RANDOM = np.random.default_rng(0)
CODE = ldpc.nr_code(20, 48)
LLR = np.float32(RANDOM.normal(2, 2, (21, CODE.n)))
Y, H = (np.complex64(RANDOM.normal(size=(21, *s, 2)) @ [1, 1j]) for s in ((3,), (3, 3)))
PRIOR = np.float32(RANDOM.normal(size=(21, 12)))
WORDS = RANDOM.integers(2**32, size=(3, 2), dtype=np.uint32)


def posterior(llr):
    return ldpc.decode(CODE, llr, 2, early_stop=False).llr


def soft(y):
    return mj.SoftMPMHT(2)(y, H[:, :2, :2], 0.5, PRIOR[:, :4]).llr


def link(words):
    link = mj.Link(CODE, 2, streams=2)
    frame = mj.transmit(words, link, 5.0)
    ordered = link.users[0].collect(np.float32(3) * frame.bits)
    return jax.numpy.concatenate([abs(frame.y).reshape(len(words), -1), ordered], axis=1)


def fixed(y):
    """A diagonal, so that no factorisation rounds, and samples clear of the windows' border."""
    return mj.FixedMPMHT(4, window=3)(y.round() + 0.25 + 0.25j, np.diag([2, 1, 3]), 0.25).llr


CASES = {
    "link": (link, WORDS),
    "mpmht": (lambda y, h: mj.MPMHT(4)(y, h, 0.5).llr, Y, H),
    "mpmht-soft": (lambda y, h, prior: mj.SoftMPMHT(4)(y, h, 0.5, prior).llr, Y, H, PRIOR),
    "mpmht window": (lambda y, h: mj.MPMHT(6, window=3)(y, h, 0.5).llr, Y, H),
    "mpmht-soft window": (lambda y, h: mj.SoftMPMHT(6, window=4)(y, h, 0.5).llr, Y, H),
    "kbest": (lambda y, h: mj.KBest(4, 6)(y, h, 0.5).llr, Y, H),
    "mpmht-fixed": (fixed, Y),
    "mpmht-soft reverse": (jax.grad(lambda y: soft(y).sum()), Y[:, :2]),
    "sum-product": (posterior, LLR),
    "min-sum": (lambda x: ldpc.decode(CODE, x, 3, "offset-min-sum", "flooding").llr, LLR),
    "fixed-min-sum": (lambda x: ldpc.decode(CODE, x, 3, "fixed-min-sum").llr, LLR),
    "fixed-min-star": (lambda x: ldpc.decode(CODE, x, 3, "fixed-min-star").llr, LLR),
    "reverse": (jax.grad(lambda x: posterior(x).sum()), LLR),
    "turbo": (lambda x: mj.Turbo(40, CODE.n).decode(x, 2).llr, LLR),
}


def write(file):
    with ldpc.use_backend("jax"):
        np.savez(file, **{name: jax.jit(f)(*inputs) for name, (f, *inputs) in CASES.items()})


def check(file):
    assert instruction_sets(), load_failure()
    sources = (x for p in (ldpc, mj) for x in Path(p.__file__).parent.rglob("*.cc"))
    declared = {n for x in sources for n in re.findall(r"(?m)^KERNEL\((\w+)", x.read_text("utf-8"))}
    for instructions in instruction_sets():
        called = set()
        with np.load(file) as wanted, ldpc.use_backend("kernel"), use_instruction_set(instructions):
            for name, (function, *inputs) in CASES.items():
                program = jax.jit(function).lower(*inputs)
                called |= set(re.findall(r'kernel = "(\w+)"', program.as_text()))
                found = program.compile()(*inputs)
                room = 0 if "fixed" in name else 2e-3
                np.testing.assert_allclose(found, wanted[name], room, room, err_msg=name)
        assert called == declared, f"no case runs {declared - called}"
        print(f"{instructions}: {len(called)} kernels agree with the JAX code")


if __name__ == "__main__":
    {"write": write, "check": check}[sys.argv[1]](sys.argv[2])
