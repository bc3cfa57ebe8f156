"""What a channel means on a link with several users."""

import numpy as np
import pytest

import mpmht_jax as mj

KEYS = mj.frame_keys(0, 1000)
# Each entry is the number of its user, from 1. There are two sites with four users each.
SITES = np.arange(1.0, 9).reshape(2, 4, 1, 1)


def user(streams=1, **options):
    return mj.User(mj.Uncoded(2 * streams), 2, streams, **options)


def drawn(users, rx, **options):
    """The channel `[frames, Nr, Nt]` of each frame's only vector."""
    return np.asarray(mj.transmit(KEYS, mj.Link(users=users, rx=rx, **options), 10.0).h)[:, 0, 0]


def correlation(h):
    """Between the columns, `[Nt, Nt]`."""
    rows = h.reshape(-1, h.shape[-1])
    return abs(rows.conj().T @ rows) / len(rows)


def overlap(a, b):
    """The squared cosine between the columns `[frames, Nr]` in each frame."""
    return abs((a.conj() * b).sum(1)) ** 2 / (abs(a) ** 2).sum(1) / (abs(b) ** 2).sum(1)


@pytest.mark.parametrize("channel", [mj.Kronecker("high"), mj.TDL("A30", correlation="high")])
def test_a_level_correlates_the_antennas_of_one_user_only(channel):
    found = correlation(drawn([user(2), user(2)], 2, channel=channel))
    np.testing.assert_allclose(found, np.kron(np.eye(2), [[1, 0.9], [0.9, 1]]), atol=0.1)


@pytest.mark.parametrize(
    "channel", [mj.TDL("D"), pytest.param(mj.CDL("D", sector=120), marks=pytest.mark.slow)]
)
def test_each_user_has_its_own_direct_path(channel):
    h = drawn([user()] * 3, 16, channel=channel)
    assert overlap(h[..., 0], h[..., 2]).mean() < 0.3  # one terminal's is about 0.8


def test_users_keep_their_common_keyhole_beside_one_with_its_own_channel():
    h = drawn([user(), user(2, channel=mj.Rayleigh()), user()], 4, channel=mj.Keyhole())
    np.testing.assert_allclose(overlap(h[..., 0], h[..., 3]), 1, rtol=1e-4)
    assert overlap(h[..., 0], h[..., 1]).mean() == pytest.approx(1 / 4, abs=0.03)


def test_users_of_one_recording_are_different_ones_of_one_site():
    site, again = (mj.Recorded(SITES, axes="nurt", normalize="none") for _ in range(2))
    users = [user(), user(channel=mj.Rayleigh()), user(channel=again), user()]
    numbers = drawn(users, 1, channel=site)[:, 0, [0, 2, 3]].real.round() - 1
    assert (np.diff(np.sort(numbers)) > 0).all()
    assert not np.ptp(numbers // 4, 1).any()
    assert len(np.unique(numbers, axis=0)) == 2 * 4 * 3 * 2


def test_without_an_axis_of_users_they_are_different_samples():
    own = mj.Recorded(SITES[0], axes="nrt", normalize="none")
    numbers = drawn([user(channel=own)] * 3, 1)[:, 0].real.round()
    assert (np.diff(np.sort(numbers)) > 0).all()
    assert len(np.unique(numbers, axis=0)) == 4 * 3 * 2


def test_other_options_on_the_same_data_need_users_of_their_own():
    def link(first, second):
        channels = [mj.Recorded(SITES, None, "nurt", "mean", users=x) for x in (first, second)]
        return mj.Link(users=[user(channel=x) for x in channels], rx=1)

    with pytest.raises(ValueError, match="the same recorded user"):
        mj.transmit(KEYS, link(None, 1), 10.0)
    h = np.asarray(mj.transmit(KEYS, link(0, 3), 10.0).h).reshape(-1, 2)
    found = h.real * np.mean(SITES**2) ** 0.5
    assert [set(x.round(3)) for x in found.T] == [{1, 5}, {4, 8}]


@pytest.mark.parametrize("first", [None, mj.Rayleigh()])
def test_interferers_are_further_users_of_the_same_site(first):
    site = mj.Recorded(SITES, axes="nurt", normalize="none")
    users, others = [user(channel=first), user()], mj.Interference(0, channel=site)
    link = mj.SlotLink(mj.Slot(1), users=users, rx=1, channel=site, interference=others)
    seen = mj.observe(KEYS[:200], link, 0.0)
    mine = np.asarray(seen.genie.h)[:, 0, 0, 0, 1].real.round() - 1
    theirs = (np.asarray(seen.genie.interferers)[:, 0, 0, 0, 0].real / 2**0.5).round() - 1
    pairs = {(a, b) for a in range(8) for b in range(8) if a != b and a // 4 == b // 4}
    assert set(zip(mine, theirs, strict=True)) == pairs


def test_an_estimator_is_told_the_power_of_paths_on_its_slot():
    paths = mj.RayTraced([[[[1, -1]]], [[[1, 1]]]], None, "urtp", "mean", [[0, 1e-6]] * 2)
    link = mj.SlotLink(mj.Slot(1), users=[user()], channel=paths, estimator=None)
    genie = mj.observe(KEYS[:8], link, 0.0).genie
    np.testing.assert_allclose(genie.gains, np.mean(np.abs(genie.h) ** 2, (1, 2, 3)), rtol=1e-3)
