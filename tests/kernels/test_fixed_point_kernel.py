"""The fixed-point kernel against plain integers in NumPy, and against the reference."""

import functools

import jax
import numpy as np
import pytest
from oracles.belief_propagation import fixed_point_steps, noisy_llr, payload

import ldpc
from ldpc.runtime.kernels.library import call_kernel

pytestmark = [pytest.mark.memory, pytest.mark.usefixtures("instructions")]

FRAMES = 70
CODES = {
    "small blocks, repeated": ldpc.nr_code(25, 270),
    "fillers, interleaved": ldpc.nr_code(50, 84, bits_per_symbol=4),
    "blocks that end inside a vector": ldpc.nr_code(570, 700),
    "blocks of whole vectors": ldpc.qc_code([[0, 1, 63, 32, -1], [2, 0, 31, 0, 0]], 64),
    "a check of one bit": ldpc.qc_code([[0, 1, 3, -1], [2, 4, 0, 0], [-1, -1, -1, 1]], 5),
    "general": ldpc.matrix_code(np.random.default_rng(0).random((20, 47)) < 0.12, punctured=[3]),
}
FORMATS = [
    (0.25, (6, 7, 8), 0.5),
    (0.3, (4, 3, 5), 0.2),
    (0.02, (8, 7, 8), 1),
    (0.001, (15, 14, 16), 0),
    (0.17, (7, 7, 8), None),  # Those without an offset are min-star.
    (0.2, (5, 4, 5), None),
    (0.125, (9, 10, 12), None),
]


@functools.cache
def received(name):
    code = CODES[name]
    llr = noisy_llr(ldpc.encode(code, payload(code, FRAMES)), np.geomspace(0.2, 2, FRAMES)[:, None])
    llr[3], llr[5], llr[7] = 0, llr[5] * np.inf, np.round(llr[7] * 8) / 8  # The last has ties.
    return np.random.default_rng(0).permutation(llr)


def decode(name, llr, numbers, **options):
    step, bits, offset = numbers
    options |= {"offset": offset, "fixed_point": ldpc.FixedPoint(step, *bits)}
    rule = "fixed-min-star" if offset is None else "fixed-min-sum"
    return ldpc.decode(CODES[name], llr, 4, rule, **options)


@pytest.mark.parametrize("numbers", FORMATS, ids=str)
@pytest.mark.parametrize("name", list(CODES)[:-1])
@pytest.mark.slow
def test_matches_plain_integers(name, numbers):
    code, llr = CODES[name], received(name)
    out = decode(name, llr, numbers)
    steps = np.array(list(fixed_point_steps(code, llr, 4, *numbers)))
    steps = steps[out.iterations - 1, np.arange(FRAMES)].astype("f4") * np.float32(numbers[0])
    np.testing.assert_array_equal(out.llr, steps[:, code.info_positions])
    np.testing.assert_array_equal(out.sent_llr, steps[:, code.sent_positions])


@functools.cache
def defined(name, numbers, early_stop, layout):
    llr = received(name).copy()
    llr[9, 2] = np.nan
    with ldpc.use_layout(layout):
        return llr, decode(name, llr, numbers, early_stop=early_stop, backend="jax")


@pytest.mark.parametrize(
    ("name", "numbers", "early_stop", "layout"),
    [
        ("small blocks, repeated", FORMATS[1], False, "cpu"),
        ("fillers, interleaved", FORMATS[0], True, "cpu"),
        ("a check of one bit", FORMATS[2], True, "accelerator"),
        ("general", FORMATS[3], True, "cpu"),
        ("fillers, interleaved", FORMATS[4], True, "cpu"),
        ("a check of one bit", FORMATS[6], True, "accelerator"),
        ("general", FORMATS[6], False, "cpu"),
    ],
)
def test_equals_the_reference_in_any_batch(name, numbers, early_stop, layout):
    llr, expected = defined(name, numbers, early_stop, layout)
    assert 0 < expected.converged.sum() < FRAMES
    assert np.isnan(expected.llr[9]).all()
    for part in (slice(None), slice(8, 11), slice(20, 21), slice(0)):
        out = decode(name, llr[part], numbers, early_stop=early_stop)
        for got, right in zip(jax.tree.leaves(out), jax.tree.leaves(expected), strict=True):
            assert np.asarray(got).tobytes() == np.asarray(right)[part].tobytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"block": [0, 2]}, "index"),
        ({"turn": [0, 3]}, "index"),
        ({"layers": [0, 3]}, "ascend"),
        ({"inputs": [[0, 1, 3]]}, "stretch"),
        ({"outputs": [[4, 0, 3]]}, "stretch"),
        ({"slot": [6]}, "index"),
        ({"slot": [0] * 7}, "too short"),
        ({"message": 200}, "limits"),
    ],
)
def test_checks_its_sizes(change, message):
    def table(name, usual):
        return np.int32(change.get(name, usual))

    tables = [table("block", [0, 1]), table("turn", [0, 1]), table("layers", [0, 2])]
    tables += [table("kind", [0]), np.ones((1, 3), bool), np.zeros((2, 3), bool)]
    tables += [table(name, [[0, 0, 3], [3, 3, 3]]) for name in ("inputs", "outputs")]
    tables += [table("slot", [])]
    names = ("k", "iterations", "early_stop", "min_star", "limit", "input", "message")
    options = {name: change.get(name, 1) for name in names} | {"posterior": 127}
    llr, one = np.ones((1, 6), np.float32), np.ones((1, 1, 1, 3), np.float32)
    types = (((1, 6), "i1"), ((1,), "?"), ((1,), "i4"), ((1,), "?"))
    results = [jax.ShapeDtypeStruct(*x) for x in types]
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        jax.block_until_ready(call_kernel("decode_fixed", results, llr, one, *tables, **options))
