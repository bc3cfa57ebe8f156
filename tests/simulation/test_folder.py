import csv
import dataclasses
import errno
import json
import os

import pytest
from small_links import DETECTOR, LINK, RECEIVERS

import mpmht_jax as mj
from mpmht_jax.core.documents import sole_writer


def run(out=None, snr_db=3.0, link=LINK, receivers=RECEIVERS, **options):
    options = {"min_errors": 0, "max_frames": 300} | options
    return mj.simulate(link, receivers, snr_db, out=out, **options)


def snapshot(folder):
    files = [path for path in folder.iterdir() if path.name != ".lock"]
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def test_extending_equals_one_run_and_a_finished_run_is_untouched(tmp_path):
    run(tmp_path, 3, min_errors=60, max_frames=250)
    wider = {"snr_db": [2, 3], "min_errors": 60, "max_frames": 2000}
    assert run(tmp_path, **wider).rows == run(**wider).rows == mj.load_run(tmp_path).rows
    before = snapshot(tmp_path)
    run(tmp_path, **wider)
    run(tmp_path, 3, max_frames=10)
    assert snapshot(tmp_path) == before


def test_a_lower_floor_brings_back_a_curve_that_had_ended(tmp_path):
    snrs = [4, 6, 8, 10]
    short = run(tmp_path, snrs, stop_below=0.1)
    assert len(short.curve(0)) < len(short.curve(1))
    assert run(tmp_path, snrs).rows == run(None, snrs).rows


def with_beta(beta):
    return [RECEIVERS[0], dataclasses.replace(RECEIVERS[1], scaling=mj.LinearScaling(beta))]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"link": dataclasses.replace(LINK, rx=3)}, "link.rx is 2 there and 3 here"),
        ({"receivers": with_beta(0.25)}, r"receivers\[1\].scaling.beta"),
        ({"receivers": [mj.LMMSE(2), RECEIVERS[1]]}, "detector is MPMHT there and LMMSE here"),
    ],
)
def test_another_configuration_is_refused(tmp_path, change, named):
    run(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=named):
        run(tmp_path, **change)
    assert snapshot(tmp_path) == before


def test_users_functions_are_told_apart_by_what_they_do(tmp_path):
    def run(scaling):
        link, receiver = mj.Link(mj.Uncoded(8), 2), mj.Receiver(mj.ZF(2), scaling)
        return mj.simulate(link, receiver, 3, max_frames=8, out=tmp_path)

    def shrink(gain):
        return lambda llr, alpha: gain * llr

    run(shrink(0.5))
    assert run(shrink(0.5)).rows[0].frames == 8
    for other in (shrink(0.6), lambda llr, alpha: llr):
        with pytest.raises(ValueError, match="your own code computes something else"):
            run(other)


def test_a_second_writer_is_refused(tmp_path):
    with (
        sole_writer(tmp_path, tmp_path / ".lock"),
        pytest.raises(ValueError, match="another process"),
    ):
        run(tmp_path)


@pytest.mark.parametrize(
    ("call", "code", "spared"),
    [("fsync", errno.ENOSPC, 0), ("fsync", errno.ENOSPC, 1), ("replace", errno.EACCES, 0)],
)
def test_a_failed_write_leaves_the_last_state_whole(tmp_path, monkeypatch, call, code, spared):
    run(tmp_path)
    before, calls = snapshot(tmp_path), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) > spared:
            raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(os, call, failing)
        with pytest.raises(OSError, match="What was saved before is intact"):
            run(tmp_path, max_frames=900)
    assert snapshot(tmp_path) == before
    assert run(tmp_path, max_frames=900).rows == run(max_frames=900).rows


def test_a_table_saved_by_a_spreadsheet_does_no_harm(tmp_path):
    run(tmp_path)
    table = tmp_path / "results.csv"
    table.write_text(table.read_text().replace(",", ";").replace(".", ","), encoding="utf-16")
    run(tmp_path, max_frames=600)
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [int(row["bit_errors"]) for row in rows] == [
        r.bit_errors for r in run(max_frames=600).rows
    ]


def test_somebody_elses_table_is_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match=r"no run.json"):
        run(tmp_path)


def test_names_stay_text(tmp_path):
    names = ["=1+1", r"_a $\nonsense$"]
    named = [dataclasses.replace(r, name=name) for r, name in zip(RECEIVERS, names, strict=True)]
    mj.plot(run(tmp_path, [-3, 40], receivers=named), tmp_path / "a.svg", title="$x$")
    first = next(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert (first["receiver"], first["snr_db"]) == ("'=1+1", "-3")
    drawing = (tmp_path / "a.svg").read_text()
    assert all(f">{text}<" in drawing for text in (*names, "$x$", "no errors: upper bound"))


@pytest.mark.parametrize(
    "change",
    [
        {"frames": -1},
        {"block_errors": [[301], [0]]},
        {"bit_errors": [1]},
        {"active": [2]},
        {"nodes": [None]},
    ],
)
def test_damaged_counts_are_refused(tmp_path, change):
    run(tmp_path)
    document = json.loads((tmp_path / "run.json").read_text())
    document["segments"][0] |= change
    (tmp_path / "run.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"run.json cannot be used: {next(iter(change))}"):
        mj.load_run(tmp_path)


def test_merged_ranges_equal_one_run_and_no_frame_counts_twice(tmp_path):
    first, second, inner = run(), run(first_frame=300), run(first_frame=50, max_frames=100)
    merged = mj.merge_runs([first, inner, second, first], tmp_path)
    assert merged.rows == run(max_frames=600).rows
    assert merged.difference(3, 1) == run(max_frames=600).difference(3, 1)
    assert mj.merge_runs([tmp_path, second, run(seed=1)], tmp_path).rows[0].frames == 900
    with pytest.raises(ValueError, match="frames that the sum lacks"):
        mj.merge_runs([first], tmp_path)
    with pytest.raises(ValueError, match="holds merged runs"):
        run(tmp_path)


def test_runs_that_cannot_be_added_are_refused():
    with pytest.raises(ValueError, match=r"share frames 200 to 299.*--first-frame 300"):
        mj.merge_runs([run(), run(first_frame=200)])
    other = run(receivers=[DETECTOR, with_beta(0.5)[1]])
    with pytest.raises(ValueError, match=r"run 2 differs .*beta"):
        mj.merge_runs([run(), other])
