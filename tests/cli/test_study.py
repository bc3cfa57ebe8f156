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
@pytest.mark.slow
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
        ("streams", "format_version = 3\nstreams", "upgrade"),
    ],
)
def test_a_slip_anywhere_is_found_before_anything_runs(mpmht, old, new, message):
    printed = mpmht("run", write(STUDY.replace(old, new)), fails=True)
    assert "study.toml" in printed
    assert message in printed
    assert not Path("my study/results").exists()


@pytest.mark.parametrize("flags", [["--check"], []])
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('detector = "nonsense"', "unknown detector"),
        ('detector = "kbest:k=0"', "k=0"),
        ('detector = "lmmse"\nscaling = "linear:0.5"', "detector with a list"),
        ('scaling = "{out}/never.json"', "never.json"),
        ('channel = "recorded:none.npy:axes=nrt:normalize=mean"', "none.npy"),
        ("max-frames = 0", "max_frames=0"),
        ("snr = 1\nebn0 = 1", "give one"),
        ('command = "train"\nloss = "mse"', "unknown loss"),
        ('command = "train"\nsteps = 0', "steps=0"),
        ('command = "compare"\ntarget-bler = 10', "target=10"),
        ('command = "compare"\ndetector = "lmmse"', "detector with a list"),
        ('command = "diagnose"\nsnr = 1\nout = "a.jpg"', "plot file ending"),
        ('command = "plot"\nruns = ["{out}/b"]', "--out has written"),
        ('command = "detect"\nmodulation = "qpsk"\nfile = "none.npz"', "none.npz"),
    ],
)
def test_values_are_checked_before_anything_runs(mpmht, flags, lines, message):
    printed = mpmht("run", write(f'{STUDY}\n[[run]]\nname = "last"\n{lines}'), *flags, fails=True)
    assert "study.toml, last: " in printed
    assert message in printed
    assert not Path("my study/results").exists()


def test_a_check_trusts_files_that_earlier_runs_write_and_takes_any_spelling(mpmht):
    runs = """
        [[Run]]
        Name = "gamma"
        Command = "Train"
        Loss = "Cross_Entropy"
        [[Run]]
        SNR = "0:2:10"
        MaxFrames = 1
        Scaling = "{out}/gamma.json"
    """
    printed = mpmht("run", write(STUDY[: STUDY.index("[[run]]")] + runs), "--check")
    assert "--snr=0:2:10 --max-frames=1" in printed
    assert not Path("my study/results").exists()


def test_only_its_own_target_aims_a_training(mpmht, tmp_path):
    runs = ['command = "train"', 'command = "train"\ntarget-bler = 0.01', ""]
    (tmp_path / "s.toml").write_text("\n[[run]]\n".join(["target-bler = 0.1", *runs]))
    lines = mpmht("run", "s.toml", "--check").splitlines()
    assert [line.partition("--target-bler=")[2][:4].strip() for line in lines] == [
        "",
        "0.01",
        "0.1",
    ]
