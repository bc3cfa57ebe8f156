import dataclasses

import pytest
from small_links import LINK, RECEIVERS

import mpmht_jax as mj


@pytest.fixture(scope="module")
def results():
    return mj.simulate(LINK, RECEIVERS, [3, 6, 20], max_frames=256)


def axes_inches(figure):
    figure.draw_without_rendering()
    return figure.axes[0].get_position().height * figure.get_figheight()


def test_a_long_legend_leaves_the_axes_their_height(results):
    receivers = [
        label | {"receiver": f"{i}" * 40} for i, label in enumerate(results.labels["receivers"])
    ]
    wordy = dataclasses.replace(results, labels=results.labels | {"receivers": receivers})
    assert axes_inches(mj.plot([wordy] * 9)) > 0.85 * axes_inches(mj.plot(results))


def test_a_point_with_no_errors_is_drawn_as_its_bound(results):
    axes = mj.plot(results).axes[0]
    bounds = [line.get_xydata().tolist() for line in axes.lines if line.get_marker() == "v"]
    assert bounds == [[[20, pytest.approx(1 - 0.025 ** (1 / 256))]]] * 2
    assert axes.get_ylim()[0] < bounds[0][0][1]
