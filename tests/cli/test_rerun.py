"""Parts of the user's own on the command line, and folders that repeat themselves."""

import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import ldpc
import mpmht_jax as mj
from mpmht_jax.cli import main
from mpmht_jax.core.catalogues import CATALOGUES, parse_channel, parse_detector

SMALL = "--streams 2 --code nr:64:128 --min-errors 0 --quiet"
MINE = """
from pathlib import Path
from flax import nnx
import jax.numpy as jnp
import mpmht_jax as mj

Path("ran").touch()

class Mine(nnx.Module):
    def __init__(self, bits_per_symbol, gain: float = 1.0):
        self.bits_per_symbol, self.gain = bits_per_symbol, nnx.Param(jnp.float32(gain))

    def __call__(self, y, h, noise):
        return self.gain[...] * mj.LMMSE(self.bits_per_symbol)(y, h, noise).llr

mj.register("detector", "mine", Mine)
"""
GAMMA = Path(__file__).parents[1] / "stored/v1/gamma.json"


@pytest.fixture(autouse=True)
def alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    yield
    forget()


def forget():
    for catalogue in CATALOGUES.values():
        catalogue.own.clear()


def mpmht(line, fails=False):
    forget()
    done = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert bool(done.exit_code) == fails, done.output
    return done.output


def counts(folder):
    return [(x.receiver, x.snr_db, x.frames, x.bit_errors) for x in mj.load_run(folder).rows]


def test_options_are_read_as_their_types():
    seen = {}

    def factory(size: int, path="a", gain=1, on=False, **more):
        seen.update(size=size, path=path, gain=gain, on=on, **more)
        return mj.Rayleigh()

    mj.register("channel", "my-site", factory)
    parse_channel("My_Site:3:path=Off:gain=0.5:on=yes:far-end=none")
    assert seen == {"size": 3, "path": "Off", "gain": 0.5, "on": True, "far_end": None}
    for text, message in [("my-site", "needs a value for size"), ("my-site:2.5", "whole number")]:
        with pytest.raises(ValueError, match=message):
            parse_channel(text)
    mj.register("detector", "broken", lambda bits: 1 / 0)
    with pytest.raises(ValueError, match="could not be built: ZeroDivisionError"):
        parse_detector("broken", 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("decoder", "mine", dict), "unknown kind"),
        (("detector", "MMSE", mj.ZF), "read as the detector lmmse"),
        (("estimator", "known", mj.Wiener), "read as the estimator known"),
        (("detector", "a:b", mj.ZF), "letters"),
        (("detector", "mine", lambda: 0), r"factory\(bits_per_symbol"),
    ],
)
def test_bad_registrations_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        mj.register(*arguments)


def test_only_the_flag_loads_code_and_a_folder_says_which():
    Path("mine.py").write_text(MINE)
    mpmht(f"--import mine.py bler {SMALL} --detector mine:gain=0.5 --snr 5 --max-frames 16 --out a")
    Path("ran").unlink()
    shutil.copy("mine.py", "a")
    Path("study.toml").write_text('import = "mine.py"\ndetector = "mine"')
    assert "mpmht --import mine.py run a" in mpmht("run a", fails=True)
    assert "mpmht --import mine.py run study.toml" in mpmht("run study.toml", fails=True)
    assert "--import FILE" in mpmht("bler --detector mine", fails=True)
    assert not Path("ran").exists()
    mpmht("--import mine.py run a --max-frames 32")
    assert counts("a")[0][:3] == ("mine:gain=0.5", 5, 32)
    Path("bad.py").write_text("\n1 / 0")
    assert "failed at line 2: ZeroDivisionError" in mpmht("--import bad.py bler", fails=True)


def test_a_study_trains_a_part_and_uses_its_weights_after_moving():
    Path("mine.py").write_text(MINE)
    Path("study.toml").write_text("""
        import = "mine.py"
        streams = 2
        code = "nr:64:128"
        snr = 5
        [[run]]
        name = "w"
        command = "train"
        detector = "mine:gain=-0.1"
        learn = "detector"
        loss = "cross-entropy"
        learning-rate = 0.3
        steps = 10
        validation-frames = 0
        [[run]]
        name = "curves"
        max-frames = 32
        receiver = [
            { detector = "mine:gain=-0.1" },
            { detector = "mine:weights={out}/w.json" },
            { detector = "mine", weights = "{out}/w.json" },
        ]
    """)
    mpmht("--import mine.py run study.toml")
    untrained, by_option, by_flag = counts("results/curves")
    assert (by_option[0], by_flag[0]) == ("mine:weights=w.json", "mine")
    assert by_option[3] == by_flag[3] < untrained[3] / 4
    Path("study.toml").unlink()
    Path("results").rename("moved")
    mpmht("--import mine.py run moved --max-frames 48")
    Path("moved/curves").rename("alone")
    shutil.rmtree("moved")
    mpmht("--import mine.py run alone")
    assert [row[2] for row in counts("alone")] == [48] * 3


@pytest.mark.filterwarnings("ignore")
def test_a_moved_folder_repeats_all_its_commands_with_its_own_inputs(monkeypatch):
    Path("my files").mkdir()
    shutil.copy(GAMMA, "my files/gamma.json")
    np.save("h.npy", np.random.default_rng(0).normal(size=(9, 2, 2, 2)))
    command = f"bler {SMALL} --scaling 'none,my files/gamma.json' --max-frames 16 --out a"
    command += " --channel recorded:h.npy:axes=nrtc:normalize=mean"
    mpmht(f"{command} --snr 5")
    mpmht(f"{command} --snr 7")
    record = Path("a/rerun.toml").read_text()
    mpmht(f"{command} --snr 7 --seed 1", fails=True)
    assert Path("a/rerun.toml").read_text() == record

    Path("far").mkdir()
    Path("a").rename("far/b")
    shutil.rmtree("my files")
    Path("h.npy").unlink()
    monkeypatch.chdir("far")
    before = {x: x.stat().st_mtime_ns for x in Path("b").rglob("[!.]*.*")}
    mpmht("run b")
    assert before == {x: x.stat().st_mtime_ns for x in Path("b").rglob("[!.]*.*")}
    mpmht("run b --out again")
    assert counts("again") == counts("b")
    mpmht("run b --max-frames 32")
    assert [row[1:3] for row in counts("b")] == [(5, 32), (7, 32)] * 2
    assert "seed is 0 there and 1 here" in mpmht("run b --seed 1", fails=True)
    assert "none of its runs takes --steps" in mpmht("run b --steps 1", fails=True)


def test_a_sweep_over_mcs_is_extended_through_its_folder():
    flags = "--streams 2 --detector lmmse --snr 0:12:4 --max-frames 16 --quiet"
    assert "best from SNR" in mpmht(f"sweep --over mcs=1:4:96,1:13:96 {flags} --out s")
    mpmht("run s --max-frames 32 --min-errors 0")
    assert {(x.value, x.frames) for x in mj.load_sweep("s").rows} == {
        ("1:4:96", 32),
        ("1:13:96", 32),
    }
    assert "one value of a sweep" in mpmht("run s/at_1-4-96", fails=True)


def test_a_folder_without_a_command_says_so():
    shutil.copytree(GAMMA.parent / "run", "old")
    assert "not the command that made them" in mpmht("run old", fails=True)


def test_a_refused_command_leaves_the_record_of_a_study(mpmht):
    Path("study.toml").write_text(
        'streams = 1\ncode = "uncoded:8"\nmax-frames = 8\n[[run]]\nname = "a"\nsnr = 4\n'
    )
    mpmht("run", "study.toml")
    before = Path("results/rerun.toml").read_bytes()
    mpmht("run", "results", "--seed", 1, fails=True)
    assert Path("results/rerun.toml").read_bytes() == before


def test_a_folder_finds_swept_files_and_those_named_like_numbers(mpmht):
    names = ["96.3.963", "a.alist", "H"]
    for name in names:
        ldpc.write_alist(ldpc.matrix_code([[1, 1, 0, 1], [0, 1, 1, 1]]), name)
    few = ["--streams", 1, "--detector", "zf", "--snr", 3, "--max-frames", 8]
    mpmht("bler", *few, "--code", "H", "--out", "one")
    for name in names[:2]:
        mpmht("sweep", *few, "--over", f"code={name}", "--out", "swept")
    for name in names:
        Path(name).unlink()
    for folder in ("one", "swept"):
        mpmht("run", folder, "--max-frames", 16)
    runs = mj.load_sweep("swept").runs
    assert list(runs) == names[:2]
    assert [run.rows[0].frames for run in (*runs.values(), mj.load_run("one"))] == [16] * 3
