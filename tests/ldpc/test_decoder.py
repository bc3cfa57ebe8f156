import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles.belief_propagation import noisy_llr, payload, posteriors

import ldpc

# Checks of degree 5, 4 and 5, in one table.
SMALL = ldpc.qc_code([[0, 1, 3, 2, 0, -1], [2, -1, 0, 4, -1, 0], [4, 3, -1, 1, 0, 0]], 5)
# Fillers, punctured bits, a partly sent layer and unsent ones.
NR = ldpc.nr_code(20, 46)
BITS = payload(SMALL, 40)
FRAMES = len(BITS)


@pytest.fixture(scope="module")
def sent():
    return np.asarray(ldpc.encode(SMALL, BITS))


@pytest.fixture(scope="module")
def llr(sent):
    return noisy_llr(sent, 0.9, seed=1)


@pytest.fixture(params=["jax", "auto"])
def backend(request):
    with ldpc.use_backend(request.param):
        yield


@pytest.mark.parametrize("schedule", ldpc.SCHEDULES)
@pytest.mark.parametrize("rule", [rule for rule in ldpc.RULES if "fixed" not in rule])
def test_matches_textbook_decoder(rule, schedule, llr, backend):
    out = ldpc.decode(SMALL, llr, 3, rule, schedule, early_stop=False)
    expected = posteriors(SMALL, llr, 3, rule, schedule)
    np.testing.assert_allclose(out.sent_llr, expected, atol=2e-4, rtol=1e-4)
    np.testing.assert_allclose(out.extrinsic, expected - llr, atol=2e-4, rtol=1e-4)
    np.testing.assert_array_equal(out.llr, out.sent_llr[:, SMALL.info_positions])
    np.testing.assert_array_equal(out.bits, out.llr < 0)
    assert (out.iterations == 3).all()


@pytest.mark.parametrize("code", [NR, ldpc.harq_code(NR, ldpc.nr_code(20, 30, rv=3))], ids=str)
@pytest.mark.slow
def test_rate_recovery_matches_decoding_the_whole_matrix(code, backend):
    llr = noisy_llr(ldpc.encode(code, payload(code, 3)), 0.9)
    out, expected = ldpc.decode(code, llr, 2, early_stop=False), posteriors(code, llr, 2)
    np.testing.assert_allclose(out.llr, expected[:, : code.k], atol=1e-4)
    np.testing.assert_allclose(out.sent_llr, expected[:, code.sent_positions], atol=1e-4)


@pytest.mark.parametrize(("scale", "error"), [(4, 1e-3), (50, 4.0), (1000, 4.0)])
def test_sum_product_does_not_saturate(scale, error, llr, backend):
    large = np.clip(llr, -2, 2) * scale
    out = ldpc.decode(SMALL, large, 3, early_stop=False)
    expected = posteriors(SMALL, large, 3)
    modest = np.abs(expected).max(1) < (32 if scale == 4 else 30000)
    assert modest.sum() > 3
    np.testing.assert_allclose(out.sent_llr[modest], expected[modest], atol=error, rtol=error / 100)


def test_is_exact_on_a_tree(backend):
    h = np.array([[1, 1, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 1, 0]])
    llr = np.float32([1.5, -0.3, 0.0, 2.0, -4.0, 0.7, 0.2, -1.0])
    words = np.array([w for w in itertools.product((0, 1), repeat=8) if not (h @ w % 2).any()])
    weight = np.exp(-words @ llr)
    out = ldpc.decode(ldpc.matrix_code(h), llr, 4, early_stop=False)
    np.testing.assert_allclose(
        out.sent_llr, np.log(weight @ (1 - words) / (weight @ words)), atol=1e-5
    )


def test_early_stop_is_the_first_iteration_with_no_syndrome(llr, backend):
    out = ldpc.decode(SMALL, llr, 6)
    steps = np.array([posteriors(SMALL, llr, i + 1) for i in range(6)])
    valid = ~((steps < 0) @ SMALL.parity_check.toarray().T % 2).any(-1)
    last = np.where(valid.any(0), valid.argmax(0), 5)
    assert len(set(last)) > 2
    assert 0 < valid.any(0).sum() < FRAMES
    np.testing.assert_array_equal(out.converged, valid.any(0))
    np.testing.assert_array_equal(out.iterations, last + 1)
    np.testing.assert_allclose(out.sent_llr, steps[last, np.arange(FRAMES)], atol=1e-3)


def test_converged_without_early_stop_is_the_final_syndrome(llr, backend):
    out = ldpc.decode(SMALL, llr, 3, early_stop=False)
    valid = ~(SMALL.parity_check @ np.asarray(out.sent_llr < 0).T % 2).any(0)
    assert 0 < valid.sum() < FRAMES
    np.testing.assert_array_equal(out.converged, valid)


def test_a_codeword_ignores_its_company(llr, backend):
    out = ldpc.decode(SMALL, llr, 6)
    company = np.zeros_like(llr)
    company[::2], company[1, 4], company[3] = llr[::2], np.nan, np.inf
    mixed = ldpc.decode(SMALL, company, 6)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[::2], b[::2]), out, mixed)
    assert np.isnan(mixed.llr[1]).all()
    assert np.isnan(mixed.extrinsic[1]).all()
    assert not mixed.converged[1]


def test_no_information_is_no_success(backend):
    out = ldpc.decode(SMALL, np.zeros((FRAMES, SMALL.n), np.float32), 6)
    assert not out.converged.any()
    assert (out.sent_llr == 0).all()
    assert (out.bits != BITS).any(1).all()


@pytest.mark.parametrize("rule", ["sum-product", "offset-min-sum"])
@pytest.mark.parametrize("size", [1e5, 3e38, np.inf])
def test_huge_inputs_decode_and_give_useful_extrinsics(size, rule, sent, backend):
    llr = np.where(sent, np.float32(-size), np.float32(size))
    llr[:, 0] = 0
    out = ldpc.decode(SMALL, llr, 3, rule, early_stop=False)
    assert (out.bits == BITS).all()
    assert out.converged.all()
    assert np.isfinite(out.sent_llr).all()
    assert (out.extrinsic * (1 - 2.0 * sent) > 1000).all()


def test_extrinsic_is_small_beside_a_certain_bit(llr, backend):
    certain = llr.copy()
    certain[:, 0] = np.inf
    out = ldpc.decode(SMALL, certain, 3, early_stop=False)
    certain[:, 0] = 1000
    np.testing.assert_allclose(
        out.extrinsic[:, 0], posteriors(SMALL, certain, 3)[:, 0] - 1000, atol=0.03
    )


def test_tiles_and_vmap_change_nothing(llr):
    def run(x):
        return ldpc.decode(SMALL, x, 6, backend="jax")

    alone, many = run(llr), jax.vmap(run)(np.stack([llr] * 4))
    assert many.sent_llr.shape == (4, FRAMES, SMALL.n)
    assert (many.iterations == alone.iterations).all()
    np.testing.assert_allclose(many.sent_llr, np.stack([alone.sent_llr] * 4), atol=1e-4)
    assert run(llr[:0]).bits.shape == (0, SMALL.k)


def test_names_are_taken_in_any_case(llr):
    out = ldpc.decode(SMALL, llr, 3, "Offset_MinSum", "FLOODING", False, offset=0.5)
    expected = posteriors(SMALL, llr, 3, "offset-min-sum", "flooding")
    np.testing.assert_allclose(out.sent_llr, expected, atol=2e-4)


def test_degenerate_matrices(backend):
    # A check of one bit forces it to zero; a check of a punctured parity bit says nothing.
    forced = ldpc.decode(ldpc.matrix_code([[1, 1, 0], [0, 0, 1], [0, 0, 0]]), [-1, -2, -9])
    np.testing.assert_array_equal(forced.sent_llr < 0, [True, True, False])
    assert forced.converged
    bare = ldpc.matrix_code([[1, 1, 1]], punctured=[2])
    np.testing.assert_array_equal(ldpc.encode(bare, [1, 0]), [1, 0])
    np.testing.assert_array_equal(ldpc.decode(bare, [-1.0, 2.0]).llr, [-1, 2])


def test_a_traced_correction_out_of_range_gives_nan(llr):
    def run(offset):
        return ldpc.decode(SMALL, llr, 3, "offset-min-sum", offset=offset)

    out = jax.vmap(run)(jnp.array([0.5, -0.1, jnp.nan]))
    np.testing.assert_array_equal(out.llr[0], run(None).llr)
    assert np.isnan(out.llr[1:]).all()
    assert not out.converged[1:].any()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_lowers_for_accelerators(platform):
    def loss(bits, noise):
        llr = 1 - 2.0 * ldpc.encode(SMALL, bits) + noise
        return ldpc.decode(SMALL, llr, early_stop=platform == "tpu").llr.sum()

    both = jax.jit(lambda *x: (loss(*x), jax.grad(loss, 1)(*x)))
    exported = jax.export.export(both, platforms=[platform])(BITS, np.zeros(SMALL.n, np.float32))
    assert "mpmht_kernels" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"llr": np.zeros((30, 2))}, r"shape \(30, 2\).*n=30"),
        ({"llr": np.zeros(30, complex)}, "complex128"),
        ({"llr": np.zeros(30, np.uint8)}, "uint8"),
        ({"iterations": 0}, "iterations=0"),
        ({"rule": "minsun"}, "'minsun'.*'min-sum'"),
        ({"schedule": "serial"}, "'serial'.*layered, flooding"),
        ({"early_stop": "false"}, "early_stop='false'"),
        ({"offset": 0.3}, "no effect.*offset-min-sum"),
        ({"rule": "offset-min-sum", "offset": -1}, "offset=-1"),
        ({"rule": "normalized-min-sum", "factor": np.nan}, "factor=nan"),
        ({"rule": "normalized-min-sum", "factor": [1, 2]}, "one number"),
        ({"backend": "gpu"}, "'gpu'"),
        ({"code": "nr:15:30"}, "not a code"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        ldpc.decode(**{"code": SMALL, "llr": np.zeros(30), **options})
