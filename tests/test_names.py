import pytest

import mpmht_jax as mj
from mpmht_jax.core.catalogues import CHANNELS, DETECTORS, parse_detector


@pytest.mark.parametrize("name", DETECTORS.entries)
def test_every_detector_name_round_trips(name):
    assert DETECTORS.format(parse_detector(name, 4), "bits_per_symbol") == name


@pytest.mark.parametrize(
    ("text", "detector"),
    [
        ("kbest:32:clip=8", mj.KBest(2, k=32, clip=8)),
        ("mpmht:orders=0-1-2/2-1-0/1-0-2", mj.MPMHT(2, orders=((0, 1, 2), (2, 1, 0), (1, 0, 2)))),
        ("mpmht-sorted:combine=log-sum", mj.MPMHT(2, orders="sorted", combine="log-sum")),
    ],
)
def test_options_are_read_and_written(text, detector):
    assert parse_detector(text, 2) == detector
    assert parse_detector(DETECTORS.format(detector, "bits_per_symbol"), 2) == detector


def test_a_one_letter_value_is_no_drive():
    assert CHANNELS.parse("tdl:A:delay-spread=1e-7") == mj.TDL("A", delay_spread=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kbset", "did you mean 'kbest'"),
        ("kbest:clp=3", "did you mean 'clip'"),
        ("kbest:3:k=4", "k twice"),
        ("kbest:k=many", "k='many'"),
        ("qr-zf:1:2:3:4", "cannot take"),
    ],
)
def test_slips_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        parse_detector(text, 2)
