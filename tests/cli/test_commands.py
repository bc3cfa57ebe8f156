import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from small_links import FLAGS, LINK, RECEIVERS

import ldpc
import mpmht_jax as mj
from mpmht_jax.cli import links as building
from mpmht_jax.cli import main
from mpmht_jax.cli.parsing import Decibels
from mpmht_jax.cli.receivers import build_receivers


def built(*arguments):
    options = main.commands["bler"].make_context("bler", list(arguments)).params
    link = building.build_link(options)
    return link, build_receivers(options, link)


def test_help_does_not_load_jax():
    script = "import sys, mpmht_jax.cli; sys.exit(bool({'jax', 'numpy'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_other_ldpc_package_is_named(tmp_path):
    (tmp_path / "ldpc.py").write_text("class BpDecoder: ...")
    command = [sys.executable, "-m", "mpmht_jax", "bler"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 1
    assert "pip uninstall ldpc" in result.stderr
    assert "Traceback" not in result.stderr


def test_bler_equals_the_python_call_and_its_runs_merge_and_plot(mpmht):
    flags = [*FLAGS, "--scaling=none,linear:1", "--snr", "-1:3:2", "--min-errors=0"]
    mpmht("bler", *flags, "--max-frames=2e2", "--out=a")
    mpmht("bler", *flags, "--max-frames=100", "--first-frame=200", "--out=b")
    mpmht("merge", "a", "b", "a", "--out=sum")
    wanted = mj.simulate(LINK, RECEIVERS, [-1, 1, 3], min_errors=0, max_frames=300).rows
    rows = list(csv.DictReader(Path("sum/results.csv").read_text().splitlines()))
    assert [row["scaling"] for row in rows] == ["none"] * 3 + ["linear:1"] * 3
    for row, same in zip(rows, wanted, strict=True):
        for column in ("snr_db", "ebn0_db", "frames", "block_errors", "bit_errors", "bler_high"):
            assert float(row[column]) == pytest.approx(getattr(same, column))
    for ending, start in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
        mpmht("plot", "a", "sum", "--axis=ebn0", f"--out=both.{ending}")
        assert Path(f"both.{ending}").read_bytes().startswith(start)


def test_compare_trains_reports_and_leaves_a_finished_folder_alone(mpmht):
    flags = [
        *FLAGS,
        "--steps=4",
        "--train-snr=3",
        "--snr=2:8:2",
        "--validation-frames=0",
        "--quiet",
    ]
    printed = mpmht("compare", *flags)
    (folder,) = Path("runs").iterdir()
    results = mj.load_run(folder)
    kinds = [name.split(":")[0].split()[-1] for name in results.names]
    assert kinds[:6] == ["mpmht", "linear", "exponential", "constant", "mpmht-soft", "lmmse"]
    assert kinds[6:] == ["list-network"]
    assert "{:+.2f} [{:+.2f}, {:+.2f}]".format(*results.gain(0.1, "lmmse")) in printed
    assert results.gain(0.1, "lmmse").high < 0
    times = {path: path.stat().st_mtime_ns for path in folder.glob("[!.]*")}
    assert {"bler.png", "training.png", "exponential.json", "learned.json"} <= {
        path.name for path in times
    }
    assert mpmht("compare", *flags) == printed
    assert times == {path: path.stat().st_mtime_ns for path in times}


@pytest.mark.slow
def test_compare_extends_a_folder_that_has_no_learned_scaling(mpmht):
    flags = [*FLAGS, "--steps=1", "--train-snr=3", "--snr=3", "--validation-frames=0", "--out=a"]
    mpmht("compare", *flags, "--rivals=none", "--learned=none", "--max-frames=64")
    flags += ["--rivals=none", "--max-frames=128"]
    assert "receivers has 4 entries there and 5 here" in mpmht("compare", *flags, fails=True)
    mpmht("compare", *flags, "--learned=none")
    assert [row.frames for row in mj.load_run("a").rows] == [128] * 4


@pytest.mark.slow
def test_a_training_that_keeps_its_start_says_so(mpmht):
    flags = [*FLAGS, "--steps=1", "--snr=4", "--loss=cross-entropy", "--validation-frames=200"]
    spoilt = mpmht("train", *flags, "--scaling=constant:1", "--learning-rate=30", "--out=a.json")
    assert "a.json keeps its starting value" in spoilt
    assert "keeps its" not in mpmht("train", *flags, "--scaling=constant:0.1", "--out=b.json")


def test_compare_refuses_another_runs_folder_before_it_trains(mpmht):
    mj.simulate(LINK, RECEIVERS, 3, max_frames=100, out="a")
    assert "choose another folder" in mpmht("compare", *FLAGS, "--out=a", fails=True)
    assert [path.name for path in Path("a").glob("*.json")] == ["run.json"]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("5", [5]),
        ("-2,0.5", [-2, 0.5]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("4:5.5,9", [4, 5, 5.5, 9]),
    ],
)
def test_snr_forms(text, values):
    assert Decibels().convert(text, None, None) == pytest.approx(values)


def test_flags_override_the_preset():
    link, _ = built("--link=4x4-64qam", "--rx=8", "--csi=error=0.1", "--interference=inr-db=3")
    extras = {"csi": mj.ImperfectCSI(0.1), "interference": mj.Interference(3)}
    assert link == mj.Link(ldpc.nr_code(1728, 2304), 6, 4, 8, **extras)
    link, _ = built("--channel=awgn", "--modulation=bpsk", "--code=wifi:648:5/6")
    assert link == mj.Link(ldpc.wifi_code(648, "5/6"), 1, channel=mj.AWGN())
    link, _ = built(
        "--code=nr:64:128:rv=2", "--user=modulation=qpsk,16qam", "--user=mcs=4:26 power-db=-3"
    )
    assert link.users == (
        mj.User(ldpc.nr_code(64, 128, rv=2), (2, 4)),
        mj.User(ldpc.mcs(4, 26).code(2300), 10, power_db=-3),
    )


def test_lists_combine_only_where_they_can():
    _, receivers = built("--detector=mpmht-soft,lmmse", "--scaling=linear:0.5", "--passes=1,3")
    parts = [(type(r.detector), r.scaling is not None, r.passes) for r in receivers]
    assert parts == [(mj.SoftMPMHT, True, 1), (mj.SoftMPMHT, True, 3), *[(mj.LMMSE, False, 1)] * 2]
    assert receivers[3].decoder.iterations == 3 * receivers[2].decoder.iterations


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("bler --link 4x4-16QMA", "did you mean '4x4-16qam'"),
        ("bler --modulation 32qam", "choices are bpsk"),
        ("bler --snr 6:4:1", "start:stop:step"),
        ("bler --snr 4:6:0", "start:stop:step"),
        ("bler --snr 5dB", "not a value"),
        ("bler --snr 1 --ebn0 1", "give one"),
        ("bler --code nr:1152", "nr:K:N"),
        ("bler --code nr:2304:half", "n='half' is not allowed; use a whole number"),
        ("bler --mcs 1:5 --modulation qpsk", "only one"),
        ("bler --scaling linear:2", "beta=2.0"),
        ("bler --scaling gamma.json", "gamma.json"),
        ("bler --detector lmmse --scaling linear:0.5 --snr 1", "detector with a list"),
        ("bler --detector mpmht:orders=all --modulation 256qam --snr 1", "cyclic"),
        ("bler --passes 3", "mpmht-soft"),
        ("bler --max-frames 0", "max_frames=0"),
        ("bler --receiver lmmse", "key=value"),
        ("bler --csi eror=1", "did you mean 'error'"),
        ("ber --code nr:64:128", "mpmht bler"),
        ("train --scaling none --out a.json", "nothing to train"),
        ("train --out .", "is a folder"),
        ("train --loss mse --out a.json", "cross-entropy"),
        ("compare --target-bler 10", "target=10.0"),
        ("plot nowhere", "--out has written"),
        ("--processes 2 bler", "together"),
    ],
)
def test_a_newcomers_mistakes_get_the_fix(mpmht, command, message):
    assert message in mpmht(*command.split(), fails=True)


# Click takes an ASCII stream for one that was set up wrongly, and writes UTF-8 to it.
def test_a_narrow_stream_takes_any_name(tmp_path):
    command = [sys.executable, "-m", "mpmht_jax", "run", "--check", "study.toml"]
    (tmp_path / "study.toml").write_text('code = "uncoded:8"\nreceiver = "name=β"', "utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, capture_output=True, env=environment, cwd=tmp_path, timeout=60)
    assert done.returncode == 0, done.stderr
    assert rb"name=\u03b2" in done.stdout


@pytest.mark.slow
def test_compare_at_a_low_bler_trains_there_foretells_its_time_and_ends_with_gains(mpmht):
    flags = "--streams 2 --rx 4 --modulation qpsk --code nr:64:128 --rivals none --learned none"
    output = mpmht("compare", *flags.split(), "--steps=2", "--target-bler=2e-3", "--out=a")
    assert re.search(r"up to 25,000 frames a point.*expect \d+ \w+ to", output)
    assert mj.load_scaling("a/linear.json").config["training"]["target_bler"] == 2e-3
    results = mj.load_run("a")
    assert all(abs(results.gain(2e-3, receiver).value) < 1 for receiver in (1, 2, 3))
    assert "were trained for BLER 0.002" in mpmht(
        "compare", *flags.split(), "--steps=2", "--out=a", fails=True
    )
