"""More than eight streams, and users that share one encoder and decoder call."""

import jax
import numpy as np
import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.link import user_groups as user_groups

CODE, OTHER = ldpc.nr_code(40, 96), ldpc.nr_code(48, 80)


def vectors(streams, antennas, bits, noise, count=20):
    random = np.random.default_rng(streams)
    h = random.normal(size=(count, antennas, streams, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
    sent = random.integers(0, 2, (count, streams * bits))
    y = (h @ np.asarray(mj.modulate(sent, bits))[..., None])[..., 0]
    y += random.normal(size=(count, antennas, 2)) @ [1, 1j] * (noise / 2) ** 0.5
    return sent, y.astype("c8"), h.astype("c8")


@pytest.mark.parametrize("name", ["LMMSE", "MMSEPIC", "ZF", "EP"])
def test_64_streams_equal_the_matrix_formula(name):
    _, y, h = vectors(64, 80, 2, 4.0, count=3)
    loading = 0 if name == "ZF" else 4
    inverse = np.linalg.inv(h.conj().mT.astype(complex) @ h + loading * np.eye(64))
    x = (inverse @ h.conj().mT @ y[..., None])[..., 0] / (4 * np.diagonal(inverse, 0, 1, 2).real)
    wanted = 8**0.5 * np.stack([x.real, x.imag], -1).reshape(3, -1)
    detector = mj.EP(2, iterations=1) if name == "EP" else getattr(mj, name)(2)
    np.testing.assert_allclose(detector(y, h, 4.0).llr, wanted, rtol=2e-3, atol=2e-3)


def test_16_streams_equal_a_plain_list_search():
    _, y, h = vectors(16, 16, 2, 2.0, count=3)
    points, labels = mj.Constellation(2).points, mj.Constellation(2).labels
    for y1, h1, llr in zip(y, h.astype(complex), mj.MPMHT(2)(y, h, 2.0).llr, strict=True):
        paths = []
        for pivot, first in np.ndindex(16, 4):
            path, rest = {pivot: first}, y1 - h1[:, pivot] * points[first]
            for layer in range(1, 16):
                left = [(pivot - i) % 16 for i in range(layer, 16)]
                estimate = np.linalg.lstsq(h1[:, left], rest)[0][0]
                path[left[0]] = abs(points - estimate).argmin()
                rest = rest - h1[:, left[0]] * points[path[left[0]]]
            paths.append(
                (labels[[path[i] for i in range(16)]].ravel(), np.vdot(rest, rest).real / 2)
            )
        bits, costs = map(np.array, zip(*paths, strict=True))
        least = [np.where(bits == x, costs[:, None], np.inf).min(0) for x in (0, 1)]
        np.testing.assert_allclose(llr, least[1] - least[0], rtol=1e-3, atol=1e-2)


WIDE = [(9, mj.SoftMPMHT(2)), (16, mj.SoftMPMHT(4)), (16, mj.MPMHT(10, "sorted", window=2))]
WIDE += [(13, mj.MPMHT(6, combine="log-sum", pivots=3)), (16, mj.FixedMPMHT(2))]


@pytest.mark.parametrize(
    ("streams", "detector"),
    [WIDE[0], *(pytest.param(*x, marks=pytest.mark.slow) for x in WIDE[1:])],
)
def test_kernels_and_their_gradients_follow_the_reference_beyond_8_streams(streams, detector):
    noise = 8 / 2**detector.bits_per_symbol
    _, y, h = vectors(streams, 24, detector.bits_per_symbol, noise)

    def run(backend):
        with ldpc.use_backend(backend):
            llr, back = jax.vjp(lambda y: detector(y, h, noise).llr, y)
            return detector(y, h, noise).llr, back(np.ones(llr.shape, "f4"))[0]

    for found, wanted in zip(run(None), run("jax"), strict=True):
        assert np.isclose(found, wanted, rtol=0.02, atol=0.1).mean() > 0.97


@pytest.mark.parametrize(
    ("detector", "streams", "message"),
    [
        (mj.MPMHT(2), 17, "MPMHT takes 1 to 16 streams"),
        (mj.KBest(2), 9, "KBest takes 1 to 8 streams"),
        (mj.MPMHT(2, "all"), 16, "20,922,789,888,000 orders"),
        (mj.LMMSE(2), 65, "1 to 64 streams"),
    ],
)
def test_each_detector_states_its_limit(detector, streams, message):
    with pytest.raises(ValueError, match=message):
        detector(np.ones(streams), np.eye(streams), 1.0)


@pytest.mark.parametrize("channel", [None, mj.Rician(3.0)])
def test_a_program_does_not_grow_with_like_users(channel):
    def nothing(y, h, noise, prior=None):
        return (h.conj() * y[..., None]).sum(-2).real.repeat(2, -1)

    def size(users):
        link = mj.Link(users=[mj.User(CODE, 2, channel=channel)] * users, rx=2)
        receiver = mj.Receiver(nothing, passes=2, keep_messages=True)
        return str(
            jax.make_jaxpr(mj.run_frame, static_argnums=(1, 2))(
                jax.random.key(0), link, receiver, 3.0
            )
        )

    few, many = size(4), size(32)
    for step in ("ffi_call", "scan[", "while[", "gather[", "reduce_sum["):
        assert many.count(step) == few.count(step)


def plain():
    users = [mj.User(CODE, 2, channel=mj.Rician(k)) for k in (0.0, 9.0)]
    users += [mj.User(OTHER, 4, counted=False), mj.User(OTHER, 2, power_db=2.0)]
    return mj.Link(users=[users[i] for i in (0, 3, 2, 1, 3)], rx=5), 3.5


def slot():
    grid = mj.Slot(prbs=1)
    users = [grid.user(ldpc.mcs(1, index), 1) for index in (9, 4, 9)]
    return mj.SlotLink(grid, users=users, estimator=None, harq=3), 1.0


@pytest.mark.parametrize("build", [plain, pytest.param(slot, marks=pytest.mark.slow)])
def test_like_users_fare_as_if_each_were_handled_alone(build, monkeypatch):
    link, snr_db = build()

    def own(y, h, noise, prior=None):  # which has the link traced anew
        return mj.MMSEPIC(link.bits_per_symbol)(y, h, noise, prior)

    def outcome():
        receiver = mj.Receiver(own, passes=2, keep_messages=True)
        return mj.run_frame(mj.frame_keys(0, 16), link, receiver, snr_db)

    assert max(len(group.users) for group in user_groups.user_groups(link)) == 2
    together = outcome()
    for module in ("user_groups", "fading"):
        monkeypatch.setattr(
            f"mpmht_jax.link.{module}.sorted_by_kind", lambda x, _: [[i] for i in range(len(x))]
        )
    jax.tree.map(np.testing.assert_array_equal, together, outcome())
    assert 0 < together.block_errors.mean() < 1


def test_an_accelerators_program_for_16_streams_stays_near_the_size_of_that_for_8():
    def size(streams):
        y, h = np.ones((8, streams), "c8"), np.ones((8, streams, streams), "c8")
        with ldpc.use_layout("accelerator"), ldpc.use_backend("jax"):
            return len(jax.jit(lambda y, h: mj.MPMHT(2)(y, h, 1.0).llr).lower(y, h).as_text())

    assert size(16) < 2 * size(8)
