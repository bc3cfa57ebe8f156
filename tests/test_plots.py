import dataclasses
import html
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from small_links import LINK, RECEIVERS

import mpmht_jax as mj
from mpmht_jax.jobs.plots.titles import link_title
from mpmht_jax.jobs.plots.wording import receiver_parts
from mpmht_jax.simulation.recognising import describe_link

HOSTILE = "_a $b$ <i>&%\\input"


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
    bounds = [line.get_xydata().tolist() for line in axes.lines if line.get_marker() == "v"][:-1]
    assert bounds == [[[20, pytest.approx(1 - 0.025 ** (1 / 256))]]] * 2
    assert axes.get_ylim()[0] < bounds[0][0][1]


def renamed(results, name):
    first, *rest = results.labels["receivers"]
    labels = results.labels | {"receivers": [first | {"receiver": name}, *rest]}
    return dataclasses.replace(results, labels=labels)


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def every_plot(results):
    trained = mj.load_scaling(Path(__file__).parent / "stored" / "v1" / "gamma.json")
    diagnoses = mj.diagnose(LINK, RECEIVERS, 4, frames=32)
    return [
        partial(mj.plot, results),
        partial(mj.plot_training, trained),
        partial(mj.plot_reliability, diagnoses),
    ]


def test_every_plot_draws_on_the_callers_axes_beside_what_they_hold(results):
    for draw in every_plot(results):
        figure = Figure((4, 3))
        other, axes = figure.subplots(2)
        axes.plot([1, 2], [0.5, 0.1], label="$theory$")
        assert draw(ax=axes) is figure
        first, *ours = texts(axes.get_legend())
        assert (first, other.has_data(), *figure.get_size_inches()) == ("$theory$", False, 4, 3)
        assert any(text.startswith(("MP-MHT-MD, β = 1", "γ = 1.33")) for text in ours)


@pytest.mark.slow
def test_every_plot_follows_rcparams_shows_in_a_notebook_and_saves_eps(results, tmp_path):
    mine = {
        "font.size": 15,
        "figure.figsize": (3, 5),
        "axes.prop_cycle": matplotlib.cycler(color="rg"),
    }
    for draw in every_plot(results):
        before = dict(matplotlib.rcParams)
        assert draw(tmp_path / "a.eps")._repr_png_().startswith(b"\x89PNG")
        assert b"EPSF" in (tmp_path / "a.eps").read_bytes()[:30]
        assert dict(matplotlib.rcParams) == before
        with matplotlib.rc_context(mine):
            figure = draw()
        axes = figure.axes[0]
        found = axes.yaxis.label.get_size(), *figure.get_size_inches(), axes.lines[0].get_color()
        assert found == (15, 3, 5, "r")


def test_a_users_name_stays_text_everywhere(results, tmp_path):
    run = renamed(results, HOSTILE)
    figure = mj.plot(run, tmp_path / "a.svg")
    assert texts(figure.legends[0])[0] == HOSTILE
    assert html.escape(HOSTILE) in (tmp_path / "a.svg").read_text("utf-8")
    assert len(texts(figure.axes[0].legend())) == 3
    assert html.escape(HOSTILE) in run._repr_html_()
    assert r"\_a \$b\$ \textless{}i\textgreater{}\&\%\textbackslash{}input &" in mj.table(run)


@pytest.mark.parametrize(
    ("name", "detector", "scaling", "wanted"),
    [
        ("mpmht exponential:1.04", "mpmht", "exponential:1.04", "MP-MHT-MD, γ = 1.04"),
        (
            "kbest:k=32 passes=3 rule=min-sum",
            "kbest:k=32",
            "none",
            "K-best, K = 32, 3 passes, min-sum",
        ),
        ("ep linear:1e+00+clip:8", "ep", "linear:1e+00+clip:8", "EP, β = 1e+00, clipped at 8"),
        ("my_net Gain", "my_net", "Gain", "my_net, Gain"),
        ("lmmse of 16qam", "lmmse", "none", "lmmse of 16qam"),
        ("lmmse2", "lmmse", "none", "lmmse2"),
    ],
)
def test_legends_read_as_a_papers(name, detector, scaling, wanted):
    label = {"receiver": name, "detector": detector, "scaling": scaling}
    assert ", ".join(receiver_parts(label)) == wanted


def test_titles_read_as_a_papers():
    titles = [
        link_title(describe_link(mj.Link.preset(name))) for name in ("4x4-16qam", "G-FR1-A3-25")
    ]
    assert titles == [
        "4×4 16-QAM 5G LDPC (2304, 1152), Rayleigh",
        "2×2 QPSK with 2600-bit blocks, TDL-B100, 400 Hz Doppler, 24 PRBs at 30 kHz, "
        "Wiener estimate, HARQ 4",
    ]


def test_a_table_for_pgfplots_holds_the_rates(results, tmp_path):
    lines = mj.table(renamed(results, "two\nlines"), tmp_path / "a.dat").splitlines()
    data = np.genfromtxt([line for line in lines if line[0] != "#"], names=True)
    for row, (snr, rate) in zip(data[:2], results.curve(1).items(), strict=False):
        found = row["x"], row["y2"], row["y2"] - row["minus2"], row["y2"] + row["plus2"]
        assert found == pytest.approx((snr, *rate))
    assert np.isnan(data["y2"][2])
    assert data["bound2"][2] == pytest.approx(results.curve(1)[20].high)
