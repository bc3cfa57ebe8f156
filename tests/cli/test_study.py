from pathlib import Path

import pytest
from small_links import LINK, RECEIVERS

import mpmht_jax as mj

STUDY = """# β = 1 against no scaling
streams = 2
code = "nr:64:128"
quiet = true

[[run]]
name = "a"
snr = [1, 3]
max_frames = 300
receiver = [{ name = "it's plain" }, "scaling=linear:1"]

[[run]]
name = "figure"
command = "plot"
runs = ["{out}/a"]
"""


def write(text, **options):
    Path("my study").mkdir(exist_ok=True)
    Path("my study/study.toml").write_text(text, **{"encoding": "utf-8"} | options)
    return "my study/study.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows_runs_beside_its_file(mpmht, encoding):
    mpmht("run", write(STUDY, encoding=encoding, newline="\r\n"))
    results = mj.load_run("my study/results/a")
    wanted = mj.simulate(LINK, RECEIVERS, [1, 3], max_frames=300)
    assert results.names == ["it's plain", "mpmht linear:1"]
    assert [row.bit_errors for row in results.rows] == [row.bit_errors for row in wanted.rows]
    assert Path("my study/results/figure.png").exists()


def test_a_trial_is_short_and_spares_the_real_results(mpmht):
    mpmht("run", write(STUDY), "--quick", "--only=a")
    assert mj.load_run("runs/quick/my study-study/a").rows[0].frames == 32
    assert not Path("my study/results").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_frames", "max_frame", "did you mean 'max-frames'"),
        ("streams", "stream", "did you mean 'streams'"),
        ('"plot"', '"plots"', "did you mean 'plot'"),
        ("runs = ", 'axis = "x"\nruns = ', "figure: Invalid value for '--axis'"),
        ("300", "2.5", "not a whole number"),
        ("true", '"no"', "true or false"),
        ("[1, 3]", "1:3", "line 8"),
        ("streams", "format_version = 2\nstreams", "upgrade"),
    ],
)
def test_a_slip_anywhere_is_found_before_anything_runs(mpmht, old, new, message):
    printed = mpmht("run", write(STUDY.replace(old, new)), fails=True)
    assert "study.toml" in printed
    assert message in printed
    assert not Path("my study/results").exists()
