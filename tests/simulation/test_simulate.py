import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_links import LINK, RECEIVERS

import mpmht_jax as mj


def run(snr_db=3.0, **options):
    return mj.simulate(LINK, RECEIVERS, snr_db, **options)


@pytest.fixture(scope="module")
def bit_errors():
    return mj.map_frames(LINK, RECEIVERS, 3.0, 1500, first_frame=2**32 - 700).bit_errors[..., 0]


@settings(max_examples=15)
@given(st.integers(0, 800), st.integers(1, 700), st.sampled_from([None, 700]))
def test_counts_depend_on_the_range_of_frames_alone(bit_errors, start, frames, batch):
    results = run(min_errors=0, max_frames=frames, first_frame=2**32 - 700 + start, batch=batch)
    part = bit_errors[start : start + frames]
    assert [row.frames for row in results.rows] == [frames, frames]
    assert [row.bit_errors for row in results.rows] == part.sum(0).tolist()
    assert [row.block_errors for row in results.rows] == (part > 0).sum(0).tolist()
    assert type(results.rows[0].bit_errors) is int


@pytest.mark.parametrize("batch", [None, 700])
def test_a_point_ends_at_the_first_check_where_all_have_their_errors(bit_errors, batch):
    fewest = np.cumsum(bit_errors > 0, axis=0).min(1)
    wanted = int(fewest[300])
    assert fewest[255] < wanted
    assert run(min_errors=wanted, first_frame=2**32 - 700, batch=batch).rows[0].frames == 512


def test_time_ends_a_point():
    assert 0 < run(min_errors=0, max_frames=10**12, max_seconds=0.05).rows[0].frames < 10**7


def test_a_curve_ends_below_the_floor_and_skipped_points_are_absent():
    results = run([0, 2, 4, 6, 8, 10, 12, 14, 40], stop_below=0.05, max_frames=512)
    plain, weak = results.curve(0), results.curve(1)
    assert len(plain) < len(weak) < 9
    for curve in (plain, weak):
        *earlier, last = curve.values()
        assert last.value < 0.05 <= min(point.value for point in earlier)
    assert len(results.rows) == len(plain) + len(weak)


def test_no_errors_is_printed_as_a_bound():
    results = run(40, max_frames=1000)
    assert results.rows[0].bler_high == pytest.approx(1 - 0.025 ** (1 / 1000))
    assert "< 3.68e-03" in str(results)


def test_the_search_finds_the_target():
    found = run(None, target=0.1, min_errors=300).snr_at(0.1)
    assert found.low < found.value < found.high < found.low + 0.5
    check = run(found.value, seed=1, min_errors=0, max_frames=4000).rows[0]
    assert check.bler == pytest.approx(0.1, abs=0.025)
