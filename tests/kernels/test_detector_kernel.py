"""The multi-pivot kernel against its JAX reference, and against itself in other layouts."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracles.brute_force import gaussian
from oracles.multi_pivot import candidates, list_detection, soft_llr

import mpmht_jax as mj
from ldpc.runtime.backend import use_backend
from ldpc.runtime.kernels.library import use_instruction_set
from mpmht_jax.detectors.multipivot.kernel import multi_pivot_kernel
from mpmht_jax.detectors.steps.trellis import fixed_orders

CHANNELS = 19


@dataclasses.dataclass(frozen=True)
class Case:
    detector: object
    receive: int
    streams: int
    held: int = 1
    prior: bool = False

    def draw(self, seed, snr_db=15.0, spoil=lambda h: h):
        rng, noise = np.random.default_rng(seed), self.streams * 10 ** (-snr_db / 10)
        constellations = self.detector.constellations(self.streams)
        h = spoil(gaussian(rng, CHANNELS, 1, self.receive, self.streams))
        shape = (CHANNELS, self.held)
        x = np.stack([rng.choice(c.points, shape) for c in constellations], -1)
        prior = rng.normal(0, 4, (*shape, sum(c.bits for c in constellations)))
        y = (h * x[..., None, :]).sum(-1)
        y += noise**0.5 * gaussian(rng, *y.shape)
        arguments = [np.complex64(y), np.complex64(h), np.full((CHANNELS, 1), noise, np.float32)]
        return arguments + [np.float32(prior)] * self.prior

    def kernel(self, *arguments):
        return jax.device_get(self.detector(*arguments))

    def reference(self, *arguments):
        # One instruction set for all, because jit would compile the reference again for each.
        with use_backend("jax"), use_instruction_set("baseline"):
            return self.kernel(*arguments)


# Between them: square, tall and wide; one word of bits and several; every option.
CASES = {
    "paper": Case(mj.MPMHT(4), 4, 4, 2),
    "explicit": Case(mj.MPMHT((10, 1, 8, 6), [(1, 0, 3, 2), (3, 2, 1, 0), (1, 2, 3, 0)]), 9, 4, 3),
    "log-sum": Case(mj.MPMHT((1, 4, 2), "sorted", "log-sum", pivots=2), 2, 3),
    "soft": Case(mj.SoftMPMHT(6), 3, 3),
    "prior": Case(mj.SoftMPMHT((4, 1, 2), pivots=2), 4, 3, 17, prior=True),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
# tests/detectors/test_window.py compares the windows of both back ends with an oracle.
WINDOWS = {
    "window": Case(mj.MPMHT((10, 1, 8, 6), combine="log-sum", window=5), 4, 4, 3),
    "soft window": Case(mj.SoftMPMHT((6, 1, 4), pivots=2, window=3), 4, 3, 17, prior=True),
}
each_kernel_case = pytest.mark.parametrize("case", (CASES | WINDOWS).values(), ids=CASES | WINDOWS)


def assert_same(got, want):
    for name in ("llr", "alpha", "agreement"):
        np.testing.assert_array_equal(getattr(got, name), getattr(want, name))


@each_case
@settings(max_examples=10, suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 2**32), snr_db=st.floats(-10, 35), power=st.integers(-15, 15))
@pytest.mark.slow
def test_kernel_follows_the_reference(instructions, case, seed, snr_db, power):
    y, h, noise, *prior = case.draw(seed, snr_db)
    arguments = (y * 10.0**power, h * 10.0**power, noise * 100.0**power, *prior)
    got, want = case.kernel(*arguments), case.reference(*arguments)
    # A sample on a slicing boundary, or two nearly equal paths, may go either way.
    assert np.isclose(got.llr, want.llr, rtol=2e-4, atol=2e-3).mean() > 0.99
    for name in ("alpha", "agreement"):
        assert np.isclose(getattr(got, name), getattr(want, name)).mean() > 0.98


@each_case
@pytest.mark.parametrize("snr_db", [15.0, np.inf])
@pytest.mark.slow
def test_degenerate_channels(instructions, case, snr_db):
    def spoil(h):
        h[0::4] = 0
        h[1::4, ..., 0] = 0
        h[2::4, ..., 0] = h[2::4, ..., 1]
        return h

    arguments = case.draw(0, snr_db, spoil)
    got, want = case.kernel(*arguments), case.reference(*arguments)
    assert np.isfinite(got.llr).all()
    np.testing.assert_array_equal(got.bits[3::4], want.bits[3::4])
    # With equal columns or no noise, rounding error alone decides how a path goes on.
    for part in (0, 1) if snr_db < np.inf else ():
        np.testing.assert_allclose(got.llr[part::4], want.llr[part::4], rtol=2e-4, atol=2e-3)


@pytest.mark.memory
@each_kernel_case
def test_a_non_finite_input_spoils_only_its_own_vectors(instructions, case):
    y, h, noise, *prior = arguments = case.draw(1)
    want = case.kernel(*arguments).llr.copy()
    y[2, 0, 1], h[5, 0, 1, 0], noise[7], y[18, -1, 0] = np.nan, np.inf, np.nan, -np.inf
    want[2, 0] = want[5] = want[7] = want[18, -1] = np.nan
    if prior:
        prior[0][9, 3, 2] = want[9, 3] = np.nan
    np.testing.assert_array_equal(case.kernel(*arguments).llr, want)


@pytest.mark.memory
@each_kernel_case
def test_a_result_does_not_depend_on_its_place_in_the_batch(instructions, case):
    arguments = case.draw(2)
    want = case.kernel(*arguments)
    # Each vector gets its own copy of its channel, and there are enough for several threads.
    rng = np.random.default_rng(0)
    channel, vector = rng.integers(CHANNELS, size=601), rng.integers(case.held, size=601)
    shuffled = [x[channel, vector % x.shape[1]] for x in arguments]
    got, want = case.kernel(*shuffled), jax.tree.map(lambda x: x[channel, vector], want)
    if case.prior:  # MMSE-PIC has a part in these, and XLA rounds it by the shape of the batch.
        np.testing.assert_allclose(got.llr, want.llr, rtol=1e-4, atol=1e-3)
        got = dataclasses.replace(got, llr=want.llr)
    assert_same(got, want)


@pytest.mark.memory
@pytest.mark.parametrize(
    ("streams", "window"), [*((n, None) for n in range(1, 9)), (1, 3), (2, 6), (6, 3)]
)
def test_every_size_follows_the_oracle(instructions, streams, window):
    sizes = [(10,), (8, 8), (1,) * 3, (4,) * 4, (2,) * 5, (2, 6) * 3, (2,) * 7, (10, 8) * 4]
    sizes, rng = sizes[streams - 1], np.random.default_rng(streams)
    y, h = gaussian(rng, 1, 2, streams + 1), gaussian(rng, 1, streams + 1, streams)
    arguments = np.complex64(y), np.complex64(h), np.float32([0.05]), None
    llr = multi_pivot_kernel(*arguments, sizes=sizes, orders=streams, window=window, soft=True)[0]
    wanted = soft_llr(y[0, 1], h[0], 0.05, sizes, window=window)
    np.testing.assert_allclose(llr[0, 1], wanted, 1e-3, 1e-3)


@pytest.mark.memory
@pytest.mark.parametrize("streams", range(1, 9))
@pytest.mark.parametrize("dead", [False, True])
@pytest.mark.slow
def test_cyclic_orders_of_every_size_follow_the_oracle(instructions, streams, dead):
    """Each order's factor is updated from the last, so an error would grow from one to the next."""
    sizes, rng = ((4, 2) * 4)[:streams], np.random.default_rng(streams)
    y, h = gaussian(rng, 1, 2, streams), gaussian(rng, 1, streams, streams)
    orders, alive = fixed_orders("bidirectional", streams), list(range(streams))
    if dead and streams > 1:
        h[..., alive.pop(streams // 2)] = 0
    arguments = np.complex64(y), np.complex64(h), np.float32([0.05]), None
    llr = multi_pivot_kernel(*arguments, sizes=sizes, orders=orders)[0][0, 1]

    # The LLRs of a dead stream are ties, and the others must not notice where it stands.
    with np.errstate(invalid="ignore"):
        lists = candidates(y[0, 1], h[0], sizes, orders, bias=1e-12)
    wanted = list_detection(y[0, 1], h[0], 0.05, sizes, lists)[0]
    kept = np.isin(np.repeat(range(streams), sizes), alive)
    np.testing.assert_allclose(llr[kept], wanted[kept], 1e-3, 1e-3)


def call(channels=3, held=2, **changes):
    arguments = {
        "y": np.ones((channels, held, 2), np.complex64),
        "h": np.ones((channels, 2, 2), np.complex64),
        "noise": np.ones(channels, np.float32),
        "prior": None,
        "sizes": (2, 2),
        "orders": 2,
    }
    return jax.block_until_ready(multi_pivot_kernel(**arguments | changes))


@pytest.mark.memory
@pytest.mark.parametrize(("channels", "held"), [(0, 2), (3, 0)])
def test_an_empty_batch(instructions, channels, held):
    assert call(channels, held)[0].shape == (channels, held, 4)


@pytest.mark.memory
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sizes": (2, 3)}, "bits per symbol"),
        ({"sizes": (2, 12)}, "bits per symbol"),
        ({"sizes": (2,) * 17}, "1 to 16 streams"),
        ({"sizes": (2,) * 3}, "argument 3 has shape"),
        ({"window": 1}, "2 to 32 levels"),
        ({"orders": 0}, "too few"),
        ({"orders": 3}, "too many"),
        ({"orders": np.array([[0, 2]])}, "permutation"),
        ({"orders": np.array([[1, 1]])}, "permutation"),
        ({"orders": np.array([[0, 1]]), "soft": True}, "sorted"),
        ({"y": np.ones((3, 2, 0), np.complex64)}, "receive antenna"),
        ({"noise": np.ones(2, np.float32)}, "argument 4 has shape"),
        ({"prior": np.ones((3, 2, 3), np.float32)}, "argument 5 has shape"),
    ],
)
def test_every_size_is_checked(instructions, changes, message):
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        call(**changes)
