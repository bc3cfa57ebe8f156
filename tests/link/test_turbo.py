import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import mpmht_jax as mj
from mpmht_jax.link.turbo import trellis
from mpmht_jax.link.turbo.trellis import block_sizes, interleaver

RANDOM = np.random.default_rng(0)
CODE = mj.Turbo(40, 100)
PAYLOAD = RANDOM.integers(0, 2, (6, 40))
COLUMNS = [
    a + b for a in (0, 1) for b in (0, 16, 8, 24, 4, 20, 12, 28, 2, 18, 10, 26, 6, 22, 14, 30)
]


def shift_register(bits):
    state, x, z = (0, 0, 0), [], []
    for bit in [*bits, None, None, None]:
        x.append(state[1] ^ state[2] if bit is None else bit)
        new = x[-1] ^ state[1] ^ state[2]
        z.append(new ^ state[0] ^ state[2])
        state = (new, *state[:2])
    return x, z


def standard(bits, n, rv):
    """TS 36.212, 5.1.3.2 and 5.1.4.1."""
    k, (f1, f2) = len(bits), block_sizes()[len(bits)]
    (x, z), (u, v) = map(
        shift_register, (bits, [bits[(f1 * i + f2 * i * i) % k] for i in range(k)])
    )
    d = [
        [*x[:k], x[k], z[k + 1], u[k], v[k + 1]],
        [*z[:k], z[k], x[k + 2], v[k], u[k + 2]],
        [*v[:k], x[k + 1], z[k + 2], u[k + 1], v[k + 2]],
    ]
    if n is None:
        return np.ravel(d, "F")
    rows = -(-(k + 4) // 32)
    y = [[None] * (32 * rows - k - 4) + stream for stream in d]
    read = [COLUMNS[i // rows] + 32 * (i % rows) for i in range(32 * rows)]
    w = [y[0][i] for i in read] + [b for i in read for b in (y[1][i], y[2][(i + 1) % (32 * rows)])]
    ring = itertools.islice(itertools.cycle(w), rows * (2 * 12 * rv + 2), None)
    return list(itertools.islice((bit for bit in ring if bit is not None), n))


def noisy(mean):
    return np.float32(
        (1 - 2.0 * CODE.encode(PAYLOAD)) * RANDOM.normal(mean, (2 * mean) ** 0.5, (6, CODE.n))
    )


def test_all_188_interleavers_are_permutations():
    assert len(block_sizes()) == 188
    assert all((np.sort(interleaver(k)) == np.arange(k)).all() for k in block_sizes())


@pytest.mark.parametrize(
    ("k", "n", "rv"), [(40, None, 0), (48, 400, 1), (504, 700, 2), (6144, 9000, 3)]
)
def test_the_encoder_follows_the_standard(k, n, rv):
    bits = RANDOM.integers(0, 2, k)
    assert (mj.Turbo(k, n, rv).encode(bits) == np.array(standard(bits.tolist(), n, rv))).all()


BCJR = jax.jit(trellis.bcjr, static_argnums=2)
WORDS = np.array([np.ravel(shift_register(bits)) for bits in itertools.product((0, 1), repeat=7)])


@pytest.mark.parametrize("exact", [True, False])
@given(seed=st.integers(0, 999), size=st.sampled_from([0.1, 2, 300]))
def test_a_constituent_equals_brute_force(exact, seed, size):
    llr = np.random.default_rng(seed).normal(0, size, 20)
    scores, total = -WORDS @ llr, logsumexp if exact else np.max
    wanted = [total(scores[bit == 0]) - total(scores[bit == 1]) for bit in WORDS.T]
    found = np.ravel(BCJR(*np.float32(llr).reshape(2, 10, 1), exact))
    np.testing.assert_allclose(found, wanted, atol=2e-5 * max(size, 1))


@pytest.mark.parametrize("rule", ["log-map", "max-log"])
@pytest.mark.slow
def test_gradients_match_finite_differences(rule):
    llr, towards = np.float64(noisy(1.5)), RANDOM.normal(size=(6, CODE.n))

    @jax.jit
    def loss(x):
        factor = {"factor": 0.7 + x} if rule == "max-log" else {}
        out = CODE.decode(llr + x * towards, 2, rule, early_stop=False, **factor)
        return jax.numpy.tanh(out.llr / 4).sum() + jax.numpy.tanh(out.extrinsic / 4).sum()

    with jax.enable_x64(True):
        wanted = (loss(1e-7) - loss(-1e-7)) / 2e-7
        assert float(jax.grad(loss)(0.0)) == pytest.approx(float(wanted), rel=1e-5)


@pytest.mark.parametrize("rule", ["log-map", "max-log"])
def test_infinite_zero_and_nan_llrs_and_noise(rule):
    clean = np.float32(1 - 2.0 * CODE.encode(PAYLOAD))
    llr = np.stack(
        [clean[0] * np.inf, clean[1] * 3, 0 * clean[2], clean[3], RANDOM.normal(0, 0.3, CODE.n)]
    )
    llr[3, 7] = np.nan
    out = CODE.decode(np.float32(llr), rule=rule)
    assert (out.bits[:2] == PAYLOAD[:2]).all()
    assert out.converged.tolist() == [True, True, False, False, False]
    assert out.iterations.tolist() == [1, 1, 6, 6, 6]
    assert np.isfinite(out.extrinsic).all(1).tolist() == [True, True, True, False, True]
    assert not out.llr[2].any()
    assert np.isnan(out.llr[3]).all()


def test_an_empty_batch_and_a_replaced_length():
    assert CODE.decode(1.0 * CODE.encode(np.zeros((0, 40), int))).bits.shape == (0, 40)
    assert dataclasses.replace(mj.Turbo(40), n=100) == CODE


def test_a_state_goes_on_where_decoding_stopped():
    llr, options = noisy(1.2), {"rule": "max-log", "early_stop": False}
    twice = CODE.decode(llr, 2, state=CODE.decode(llr, 2, **options).state, **options)
    np.testing.assert_allclose(twice.llr, CODE.decode(llr, 4, **options).llr, atol=1e-4)


@pytest.mark.slow
def test_passes_gain_through_the_extrinsic_llrs():
    link, decoder = mj.Link(mj.Turbo(104, 208), 4, 2), mj.Decoder(2, "max-log")
    once = mj.Receiver(mj.MMSEPIC(4), decoder=dataclasses.replace(decoder, iterations=6))
    kept = mj.Receiver(mj.MMSEPIC(4), decoder=decoder, passes=3, keep_messages=True)
    assert (
        mj.simulate(link, [once, kept], 10, max_frames=1024, min_errors=0).difference(10, 1).high
        < 0
    )


@pytest.mark.slow
def test_the_command_line_trains_its_factor(mpmht):
    flags = ["--streams", 1, "--code", "turbo:40:80:rv=0", "--rule", "max-log", "--iterations", 2]
    flags += [
        "--detector",
        "zf",
        "--snr",
        5,
        "--steps",
        2,
        "--validation-frames",
        0,
        "--factor",
        0.1,
    ]
    text = mpmht("train", *flags, "--learn", "decoder", "--out", "w.json")
    assert "max-log, 2 iterations" in text
    assert float(text.split("decoder.factor = ")[1].split()[0]) > 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.Turbo(1000), "k=1000.*nearest are 992 and 1008"),
        (lambda: mj.Turbo(8), "nearest are 40 and 48"),
        (lambda: mj.Turbo(7000), "nearest are 6080 and 6144"),
        (lambda: mj.Turbo(40, rv=2), "rv=2 has no effect"),
        (lambda: mj.Turbo(40, 80, 4), "rv=4"),
        (lambda: CODE.decode(np.zeros(99)), "n=100"),
        (lambda: CODE.decode(np.zeros(100), rule="min-sum"), "log-map, max-log"),
        (lambda: CODE.decode(np.zeros(100), factor=0.5), "no effect on log-map"),
        (lambda: CODE.decode(np.zeros(100), 2, "max-log", -1), "factor=-1"),
        (lambda: CODE.decode(np.zeros(100), 2, "max-log", [1, 1, 1]), r"\[2, 2\]"),
        (lambda: CODE.encode(np.full(40, 2)), "only zeros and ones"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
