"""What disturbs a slot, and what the front end makes of it."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.special import j0

import ldpc
import mpmht_jax as mj
from mpmht_jax.cli.links import build_link

MCS, KEYS = ldpc.mcs(1, 5), mj.frame_keys(0, 128)
SLOT = mj.Slot(2, first_prb=5, first_symbol=2, symbols=12, cdm_groups=1)
USERS = [
    SLOT.user(MCS, channel=mj.TDL("A30", doppler=900), evm=0.3, data_id=5),
    mj.User(mj.Uncoded(2), 2, power_db=-3, counted=False),
]
OTHERS = mj.Interference(10, channel=mj.TDL("B100", doppler=300))
BUSY = mj.SlotLink(
    SLOT, users=USERS, rx=4, channel=mj.Rayleigh(), estimator=None, interference=OTHERS
)


def test_the_flags_build_that_link():
    flags = dict.fromkeys(("link", "csi")) | {
        "slot": "prbs=2:first-prb=5:first-symbol=2:symbols=12:cdm-groups=1",
        "user": [
            "mcs=1:5 channel=TDLA30-900 evm=0.3 data-id=5",
            "modulation=qpsk power-db=-3 counted=false",
        ],
        "interference": "inr-db=10:channel=tdl:B100:doppler=300",
    }
    assert build_link(flags | {"rx": 4, "channel": "rayleigh", "estimator": "known"}) == BUSY


def test_an_allocation_has_the_pilots_of_its_place_in_the_carrier():
    assert SLOT.dmrs_symbols == (0, 9)
    np.testing.assert_allclose(SLOT.dmrs(2), mj.Slot(7).dmrs(2)[:, 2:, 60:] / 2**0.5)


def data_of(grid):
    return grid[:, ~SLOT.dmrs(1)[0].astype(bool)]


def test_each_source_has_its_power_and_its_fading_and_known_interference_is_whitened():
    seen, frame = jax.device_get((mj.observe(KEYS, BUSY, 10), mj.transmit(KEYS, BUSY, 10)))
    h, paths, noise = seen.genie.h, seen.genie.interferers, seen.noise[0]
    for column, doppler in ((h[..., 0], 900), (h[..., 1], 0), (paths[..., 0], 300)):
        ahead = (column[:, 11] * column[:, 0].conj()).real.mean() / (abs(column) ** 2).mean()
        assert ahead == pytest.approx(j0(2 * np.pi * doppler * 11 / 28e3), abs=0.12)
    assert (abs(paths) ** 2).mean() == pytest.approx(10 * noise, rel=0.1)

    x = np.asarray(mj.modulate(frame.bits, 2))
    h, paths, y = map(data_of, (h, paths, seen.y))
    left = y - (h * x[:, :, None]).sum(-1)
    errors = 0.09 * abs(h[..., 0]) ** 2
    total = noise + (abs(paths) ** 2).mean() + errors.mean()
    assert (abs(left) ** 2).mean() == pytest.approx(total, rel=0.01)

    white = (noise + errors.mean(-1))[..., None, None] * np.eye(4)
    wanted = h.conj().mT @ np.linalg.solve(white + paths @ paths.conj().mT, h)
    found = frame.h[:, :, 0].conj().mT @ frame.h[:, :, 0] / frame.noise[..., None]
    np.testing.assert_allclose(found, wanted, atol=1e-2)
    assert len(frame.payloads) == 1


@pytest.mark.parametrize(
    ("estimator", "rx"), [(None, 4), pytest.param(mj.Wiener(), 16, marks=pytest.mark.slow)]
)
def test_an_estimated_covariance_comes_close_to_the_known_one(estimator, rx):
    def after_combining(**options):
        others = dataclasses.replace(OTHERS, **options)
        link = mj.SlotLink(mj.Slot(4), MCS, rx=rx, estimator=estimator, interference=others)
        frame = jax.device_get(mj.transmit(KEYS[:32], link, 0))
        h, x = frame.h[:, :, 0, :, 0], np.asarray(mj.modulate(frame.bits, 2))[..., 0]
        gain = (abs(h) ** 2).sum(-1)
        errors = abs((h.conj() * frame.y[:, :, 0]).sum(-1) / gain - x) ** 2
        return 10 * np.log10(errors.mean()), (errors * gain / frame.noise[..., 0]).mean()

    (known, honest), (estimated, told) = after_combining(), after_combining(samples=24)
    assert 0 < estimated - known < 1
    assert honest == pytest.approx(1, rel=0.3 if estimator else 0.1)
    assert told == pytest.approx(1, rel=0.35)
