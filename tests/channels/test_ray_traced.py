"""Channels from paths against their closed form, in the layouts that ray tracers save."""

import tracemalloc

import h5py
import jax
import numpy as np
import pytest
from scipy.io import savemat

import ldpc
import mpmht_jax as mj
from mpmht_jax.channels.grid import Grid
from mpmht_jax.core.catalogues import parse_channel
from mpmht_jax.core.tile_sizes import Work

KEY, SPACING, SYMBOL = jax.random.key(3), 30e3, 1e-3 / 28
HERTZ = (np.arange(12) - 6) * SPACING
RANDOM = np.random.default_rng(0)
GAINS = RANDOM.normal(size=(3, 4, 2, 5, 2)) @ [1, 1j]  # [user, antenna, its antenna, path]
DELAYS, SHIFTS = 9e-7 * RANDOM.random((3, 5)), 800 * RANDOM.normal(size=(3, 5))
DELAYS[:, 2] = 0


def grid(layers=(2, 2), first=0, span=14):
    return Grid(np.arange(first, first + 14, dtype=np.int32), span, 12, SPACING, 4, layers)


def closed_form(users, times, delays=DELAYS, shifts=SHIFTS):
    """h[times, subcarriers, 4, 2 · users], one term at a time."""
    h = np.zeros((len(times), 12, 4, 2 * len(users)), complex)
    delays = np.broadcast_to(delays if delays.ndim == 4 else delays[:, None, None], GAINS.shape)
    for (k, r, t, p), _ in np.ndenumerate(GAINS[list(users)]):
        u = users[k]
        turns = np.subtract.outer(shifts[u, p] * times, delays[u, r, t, p] * HERTZ)
        h[:, :, r, 2 * k + t] += GAINS[u, r, t, p] * np.exp(2j * np.pi * turns)
    return h


def over_time(times):
    return GAINS[..., None] * np.exp(2j * np.pi * SHIFTS[:, None, None, :, None] * times)


@pytest.mark.parametrize("per_antenna", [False, True])
def test_doppler_shifts_give_the_closed_form_also_in_a_retransmission(per_antenna):
    delays = (
        DELAYS[:, None, None] * (1 + 0.1 * RANDOM.random(GAINS.shape)) if per_antenna else DELAYS
    )
    channel = mj.RayTraced(GAINS, None, "urtp", "none", delays, dopplers=SHIFTS, users=(2, 0))
    wanted = closed_form((2, 0), np.arange(112, 126) * SYMBOL, delays)
    np.testing.assert_allclose(channel.response(KEY, grid(first=112, span=126)), wanted, atol=1e-4)


def test_time_steps_are_symbols_or_are_interpolated():
    wanted = closed_form((0, 1), np.arange(14) * SYMBOL)
    options = None, "urtps", "none", DELAYS
    by_symbol = mj.RayTraced(over_time(np.arange(14) * SYMBOL), *options, users=(0, 1))
    np.testing.assert_allclose(by_symbol.response(KEY, grid()), wanted, atol=2e-5)
    steps = over_time(np.arange(48) * 1e-5)
    fine = mj.RayTraced(steps, *options, users=(0, 1), interval=1e-5)
    np.testing.assert_allclose(fine.response(KEY, grid()), wanted, atol=0.01)
    with pytest.raises(ValueError, match="has 48 time steps, but the slot spans 98"):
        fine.response(KEY, grid(span=28))
    coarse = over_time(np.zeros(5))
    coarse[1] = 1e-3 * over_time(np.arange(5) * 2e-4)[1]  # Only a faint user moves.
    with pytest.raises(ValueError, match="record more often"):
        mj.RayTraced(coarse, *options, interval=2e-4)


def sionna(folder):
    """One base station. Unused paths have gain 0 and delay −1."""
    a = np.pad(GAINS.transpose(1, 0, 2, 3), [(0, 0)] * 3 + [(0, 2)])[None, ..., None]
    tau = np.pad(DELAYS, ((0, 0), (0, 2)), constant_values=-1)[None]
    np.savez(folder / "site.npz", a=a, tau=tau)
    return "site.npz:variable=a:axes=nrutps:delays=tau"


def deepmimo(folder):
    """The base station sends, and unused paths have the delay NaN."""
    np.save(folder / "h.npy", np.pad(GAINS.swapaxes(1, 2), [(0, 0)] * 3 + [(0, 1)]))
    np.save(folder / "delay.npy", np.pad(DELAYS, ((0, 0), (0, 1)), constant_values=np.nan))
    return f"h.npy:axes=utrp:delays={folder}/delay.npy"


def quadriga(folder):
    fields = {"coeff": GAINS.transpose(1, 2, 3, 0), "delay": DELAYS.T}
    savemat(folder / "c.mat", {"c": fields})
    return "c.mat:variable=c.coeff:axes=rtpu:delays=c.delay"


def two_halves(folder):
    with h5py.File(folder / "c.h5", "w") as file:
        file["H_re"], file["H_im"], file["Tau"] = GAINS.real, GAINS.imag, DELAYS.T
    return "c.h5:variable=H_re+H_im:axes=urtp:delays=Tau:delay-axes=pu"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", [sionna, deepmimo, quadriga, two_halves])
def test_each_layout_gives_the_same_subcarriers(write, tmp_path):
    channel = parse_channel(f"ray-traced:{tmp_path}/{write(tmp_path)}:normalize=none:users=1-2")
    wanted = closed_form((1, 2), np.zeros(1))[0]
    np.testing.assert_allclose(channel(KEY, (12, 4, 4)), wanted, atol=2e-5)


@pytest.mark.parametrize("align", [{}, {"align": False}])
def test_each_users_first_arrival_is_subtracted_by_default(align):
    late = DELAYS + np.array([[2e-6], [5e-6], [0]])
    padded = np.pad(GAINS, [(0, 0)] * 3 + [(1, 0)]), None, "urtp", "none"
    channel = mj.RayTraced(*padded, np.pad(late, ((0, 0), (1, 0))), users=(0, 1), **align)
    wanted = closed_form((0, 1), np.zeros(1), late if align else DELAYS)[0]
    np.testing.assert_allclose(channel(KEY, (12, 4, 4)), wanted, atol=2e-5)


def test_the_alignment_follows_a_user_along_its_track():
    delays = DELAYS[0, :, None] + 1e-6 * np.arange(1, 9)
    channel = mj.RayTraced(over_time(np.zeros(8))[0], None, "rtps", "none", delays)
    found = jax.vmap(lambda key: channel(key, (12, 4, 2)))(jax.random.split(KEY, 8))
    np.testing.assert_allclose(found, closed_form((0,), np.zeros(8)), atol=2e-5)


@pytest.mark.parametrize("normalize", ["mean", "each", "stream"])
@pytest.mark.parametrize("motion", [None, "dopplers", "steps"])
def test_the_power_is_one_where_frames_use_it(normalize, motion):
    # 12 subcarriers do not resolve these paths, whose powers therefore do not add.
    loss = np.array([1e-6, 3e-6, 1e-5])[:, None, None, None]
    if motion == "steps":  # which hold a retransmission too
        gains, more = over_time(np.arange(126) * SYMBOL) * loss[..., None], {"axes": "urtps"}
    else:
        gains, more = GAINS * loss, {"axes": "urtp", "dopplers": SHIFTS if motion else None}
    channel = mj.RayTraced(gains, normalize=normalize, delays=DELAYS, **more)
    slot, shape = grid((2, 2, 2), span=126) if motion else None, (12, 4, 6)
    h = channel.response(KEY, slot) if motion else channel(KEY, shape)
    power = np.mean(abs(np.reshape(h, (-1, 6))) ** 2, 0)
    np.testing.assert_allclose(channel.gains(KEY, shape, grid=slot)[0], power, rtol=1e-4)
    np.testing.assert_allclose(power if normalize == "stream" else power.mean(), 1, rtol=1e-4)


@pytest.mark.parametrize("steps", [False, True])
def test_late_and_moving_paths_leak(steps):
    # The first user has an echo that misses a tenth of the window, and the second one moves.
    gains, shifts = np.array([[2, 1], [1, 0]]), np.array([[0, 0], [3000, 0]])
    delays = 4e-6 + np.array([[0, (144 / 2048 + 0.1) / SPACING], [0, 0]])
    moving = gains[..., None] * np.exp(2j * np.pi * shifts[..., None] * np.arange(14) * SYMBOL)
    given, more = (moving, {}) if steps else (gains[..., None], {"dopplers": shifts})
    channel = mj.RayTraced(given[None, None], None, "rtups", "none", delays, users=(0, 1), **more)
    found = channel.leakage(KEY, grid((1, 1))._replace(antennas=1))
    np.testing.assert_allclose(found, [(1 - 0.9**2) / 5, 1 - np.sinc(0.1) ** 2], rtol=1e-3)


def test_a_path_that_fades_leaks_as_its_two_rays_do():
    angles = 2 * np.pi * 1000 * SYMBOL * np.arange(14) + np.array([[1], [1 + np.pi / 2]])
    channel = mj.RayTraced(np.cos(angles)[:, None, :, None] + 0j, None, "rtsp", "none", np.zeros(1))
    found = channel.leakage(KEY, grid((1,))._replace(antennas=2))
    assert found == pytest.approx(1 - np.sinc(1000 / SPACING) ** 2, rel=0.01)


def test_picked_users_keep_their_path_loss():
    power = np.mean(abs(closed_form((0, 1, 2), np.zeros(1))) ** 2)
    channel = mj.RayTraced(GAINS, None, "urtp", "mean", DELAYS, users=1)
    wanted = closed_form((1,), np.zeros(1))[0] / power**0.5
    np.testing.assert_allclose(channel(KEY, (12, 4, 2)), wanted, atol=2e-5)


def test_paths_that_cancel_cannot_be_normalised():
    channel = mj.RayTraced([[[1, -1]]], None, "rtp", "stream", [0, 1e-7])
    with pytest.raises(ValueError, match="no power to normalise"):
        channel(KEY, (1, 1, 1))


def test_users_are_different_ones_of_one_sample_and_all_pairs_equally_likely():
    numbers = np.arange(1.0, 9).reshape(2, 4, 1, 1)
    channel = mj.Recorded(numbers, axes="nurt", normalize="none")
    drawn = np.asarray(channel(KEY, (24_000, 1, 2)).real[:, 0], int) - 1
    pairs, counts = np.unique(drawn, axis=0, return_counts=True)
    assert len(pairs) == 24
    assert (pairs[:, 0] != pairs[:, 1]).all()
    assert (pairs[:, 0] // 4 == pairs[:, 1] // 4).all()
    assert abs(counts - 1000).max() < 4 * 1000**0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delays": 1e9 * DELAYS}, "in seconds"),
        ({"delays": -DELAYS}, "whose gain is not 0"),
        ({"delays": np.nan * DELAYS}, "holds nan for path 0 of sample 0"),
        ({"delays": DELAYS[:, :4]}, "does not fit"),
        ({"delays": None}, "their delays"),
        ({"users": (0, 3)}, "from 0 to 2"),
        ({"users": (1, 1)}, "each once"),
        ({"interval": 1e-3}, "one time step"),
        (
            {"source": over_time(np.zeros(2)), "axes": "urtps", "dopplers": SHIFTS},
            "hold the motion",
        ),
    ],
)
def test_bad_paths_are_refused(changes, message):
    usual = {"source": GAINS, "axes": "urtp", "normalize": "mean", "delays": DELAYS}
    with pytest.raises(ValueError, match=message):
        mj.RayTraced(**usual | changes)


def test_a_link_must_give_each_user_the_antennas_of_a_recorded_one():
    channel = mj.RayTraced(GAINS, None, "urtp", "mean", DELAYS)
    link = mj.Link(users=[mj.User(ldpc.nr_code(64, 128), 2)] * 4, channel=channel)
    with pytest.raises(ValueError, match=r"has 2 antennas, but the link's users send \[1, 1, 1, 1"):
        mj.simulate(link, mj.LMMSE(2), 5)
    with pytest.raises(ValueError, match="need their delays"):
        mj.Recorded(GAINS, None, "urtp", "mean")


def test_a_large_file_stays_on_disk_and_gives_the_same_channel(tmp_path, monkeypatch):
    def built(samples):
        many = np.lib.format.open_memmap(
            tmp_path / f"{samples}.npy", "w+", "c8", (samples, *GAINS.shape)
        )
        many[:] = GAINS
        delays = np.broadcast_to(DELAYS, (samples, 3, 5))
        np.save(tmp_path / "tau.npy", delays)
        tracemalloc.start()
        channel = mj.RayTraced(
            many.filename, None, "nurtp", "none", tmp_path / "tau.npy", users=(1, 2)
        )
        h = np.asarray(channel(KEY, (12, 4, 4)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return h, peak

    monkeypatch.setattr(Work, "RECORDING", Work.RECORDING._replace(cache=2**16))
    (_, small), (h, large) = built(10_000), built(60_000)
    np.testing.assert_allclose(h, closed_form((1, 2), np.zeros(1))[0], atol=2e-5)
    assert large - small < 0.1 * 50_000 * GAINS.size * 8


def test_a_slot_with_users_and_harq_resumes_and_notices_other_delays(tmp_path):
    def run(delays, frames):
        slot, channel = (
            mj.Slot(prbs=1),
            mj.RayTraced(GAINS, None, "urtp", "each", delays, dopplers=SHIFTS),
        )
        users = [slot.user(ldpc.mcs(1, 9), 2) for _ in range(2)]
        link = mj.SlotLink(slot, users=users, channel=channel, estimator=None, harq=2)
        return mj.simulate(link, mj.LMMSE(2), [2, 30], max_frames=frames, out=tmp_path).rows

    run(DELAYS, 8)
    low, high = run(DELAYS, 16)
    assert (low.frames, high.block_errors) == (16, 0)
    assert low.slots > 32
    with pytest.raises(ValueError, match="different run"):
        run(DELAYS / 2, 16)
