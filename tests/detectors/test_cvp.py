import itertools

import jax
import numpy as np
import pytest
from oracles.array_files import gaussian

from mpmht_jax.detectors.lattice.cvp import closest_vector
from mpmht_jax.detectors.lattice.lll import lll
from mpmht_jax.signals.planes import Planes

COUNT = 64


def disguise(basis, seed):
    """Another, far longer basis of the same lattice."""
    rng, n = np.random.default_rng(seed), basis.shape[-1]
    lower, upper = np.tril(rng.integers(-2, 3, (2, COUNT, n, n)), -1) + np.eye(n)
    return basis @ lower @ upper.mT


def brute_force(basis, target):
    """The least distance, for a nearly orthogonal real basis."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=basis.shape[-1])))
    whole = np.round(np.linalg.pinv(basis) @ target[..., None]) + steps.T
    return np.linalg.norm(basis @ whole - target[..., None], axis=-2).min(-1)


@pytest.mark.parametrize("real", [True, False])
def test_lll_gives_a_reduced_basis_of_the_same_lattice(real):
    basis = disguise(gaussian((COUNT, 5, 5)).real if real else gaussian((COUNT, 5, 5)), 0)
    r = np.linalg.cholesky(basis.conj().mT @ basis, upper=True).astype(np.complex64)
    u, _ = jax.jit(lll, static_argnums=1)(Planes.split(r.transpose(1, 2, 0)), 0.75)
    u = (np.asarray(u.re, float) + 1j * np.asarray(u.im)).transpose(2, 0, 1)
    assert (u == np.round(u)).all()
    assert u.imag.any() != real
    np.testing.assert_allclose(abs(np.linalg.det(u)), 1, rtol=1e-5)
    r = np.linalg.qr(r @ u).R
    diagonal = r.diagonal(0, 1, 2)
    ratios = np.triu(r / diagonal[..., None], 1)
    assert max(abs(ratios.real).max(), abs(ratios.imag).max()) < 0.53
    lovasz = abs(diagonal[:, 1:]) ** 2 + abs(r.diagonal(1, 1, 2)) ** 2
    assert (lovasz > 0.74 * abs(diagonal[:, :-1]) ** 2).all()


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_a_disguised_lattice_gives_the_distance_of_brute_force(scale):
    good = np.eye(5, 4) + 0.2 * gaussian((COUNT, 5, 4)).real
    target = 5 * gaussian((COUNT, 5), 1).real
    basis = disguise(good, 2)
    found = closest_vector(scale * basis, scale * target)
    whole = np.asarray(found.coefficients, float)
    assert (whole == np.round(whole)).all()
    distance = np.linalg.norm((basis @ whole[..., None])[..., 0] - target, axis=-1)
    np.testing.assert_allclose(distance, brute_force(good, target), atol=1e-3)
    np.testing.assert_allclose(found.distance / scale, distance, atol=2e-3)


def test_one_complex_basis_serves_many_targets():
    good, target = np.eye(2) + 0.2 * gaussian((2, 2)), 4 * gaussian((COUNT, 2), 1)
    found = closest_vector(good @ [[1, 2 + 3j], [1j, -2 + 2j]], target)
    real = np.block([[good.real, -good.imag], [good.imag, good.real]])
    expected = brute_force(real, np.concatenate([target.real, target.imag], -1))
    np.testing.assert_allclose(found.distance, expected, atol=1e-3)


def test_unusable_items_give_nan_and_leave_the_others_alone():
    basis, target = gaussian((COUNT, 5, 4)).real.copy(), gaussian((COUNT, 5), 1).real.copy()
    before = closest_vector(basis, target)
    basis[0], basis[1, 2, 2], target[2, 0] = 0, np.nan, np.inf
    basis[3, :, 3] = basis[3, :, :3] @ [0.3, 1, -2]
    for old, new in zip(before, closest_vector(basis, target), strict=True):
        assert np.isnan(new[:4]).all()
        np.testing.assert_array_equal(new[4:], old[4:])


@pytest.mark.parametrize(
    ("basis", "target", "message"),
    [
        ((3, 3), (4,), "give basis"),
        ((3, 4), (3,), "its columns"),
        ((65, 65), (65,), "1 to 64"),
        ((2, 3, 3), (5, 3), "do not broadcast"),
    ],
)
def test_bad_shapes_are_named(basis, target, message):
    with pytest.raises(ValueError, match=message):
        closest_vector(np.ones(basis), np.ones(target))
