"""Ranges in either order, and what a folder's record makes of them."""

from pathlib import Path

import click
import pytest

from mpmht_jax.cli.parsing import Decibels


def read(text):
    return Decibels().convert(text, None, None)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0:2:20", range(0, 21, 2)),
        ("10:2:15", [10, 12, 14]),
        ("1:1:3", [1, 2, 3]),
        ("-6:2:0", [-6, -4, -2, 0]),
        ("−9:3:−3", [-9, -6, -3]),
        ("7,0:0.1:0.3", [7, 0, 0.1, 0.2, 0.3]),
        ("9:-2:4", [9, 7, 5]),
        ("9:4:-2", [9, 7, 5]),
        ("10:-2:-10", range(10, -11, -2)),
        ("0:10:2", range(0, 11, 2)),
        ("-10:10:2", range(-10, 11, 2)),
        ("-10:-4:3", [-10, -7, -4]),
        ("-5:5:5", [-5, 0, 5]),
        ("5:5:1", [5]),
    ],
)
def test_a_range_is_read_in_the_order_that_gives_one(text, expected):
    assert read(text) == pytest.approx(list(expected))


def test_two_likely_readings_are_refused_with_both_spellings(mpmht):
    for flags in (["bler", "--snr=-10:2:10"], ["sweep", "--over=evm=-10:2:10"]):
        assert "write -10:10:2, and for steps of 10 write -10,0" in mpmht(*flags, fails=True)


@pytest.mark.parametrize("text", ["6:4:1", "0:5:0", "-10:10:0.001", "0:0.001:10", "0:1:inf", "6:4"])
def test_no_reading_is_made_up(text):
    with pytest.raises(click.BadParameter, match="start:stop:step"):
        read(text)


def test_a_stored_record_keeps_its_meaning(mpmht):
    Path("rerun.toml").write_text("""
        format-version = 1
        [[run]]
        snr = "0:2:20,-10:2:10"
        code = "nr:24:48:rv=1:rv=2"
        receiver = ["detector=ep name='a b' detector=zf"]
    """)
    listed = mpmht("run", ".", "--check")
    for flag in ("--snr=0.0,-10.0,0.0 ", "--code=nr:24:48:rv=2 ", "--receiver=detector=zf "):
        assert flag in listed
    assert "--snr=0:2:20 " in mpmht("run", ".", "--check", "--snr=0:2:20")
