import dataclasses

import pytest
from small_links import LINK

import mpmht_jax as mj

FLAGS = ["sweep", "--streams", 2, "--code", "nr:32:64", "--max-frames", 64, "--quiet", "--out", "s"]


def scaled(gamma):
    return LINK, [mj.Receiver(mj.MPMHT(LINK.bits_per_symbol), mj.ExponentialScaling(gamma))]


def test_a_sweep_is_a_run_for_each_value_and_resumes(tmp_path):
    options = {"name": "gamma", "out": tmp_path, "min_errors": 0, "max_frames": 64}
    mj.sweep(scaled, [8], 4, **options)
    first = (tmp_path / "at_8" / "run.json").stat().st_mtime_ns
    found = mj.sweep(scaled, [8, 0.5], 4, **options)
    assert (tmp_path / "at_8" / "run.json").stat().st_mtime_ns == first
    wanted = {x: mj.map_frames(*scaled(x), 4, 64).block_errors.mean() for x in (0.5, 8)}
    assert {x: rate.value for x, rate in found.curve(4).items()} == wanted
    assert repr(mj.load_sweep(tmp_path)) == repr(found)

    axes = mj.plot(tmp_path).axes[0]
    assert axes.lines[0].get_xydata().tolist() == [list(point) for point in wanted.items()]
    assert (axes.get_xlabel(), axes.lines[0].get_label()) == ("γ", "MP-MHT-MD with γ, 4 dB")

    before = repr(found)
    with pytest.raises(ValueError, match="holds a sweep of gamma, not beta"):
        mj.sweep(scaled, [8], 4, **options | {"name": "beta"})
    with pytest.raises(ValueError, match="holds a sweep; choose another"):
        mj.simulate(*scaled(8), 4, out=tmp_path)
    with pytest.raises(ValueError, match="holds a different run"):
        mj.sweep(lambda x: scaled(2 * x), [8], 4, **options)
    with pytest.raises(ValueError, match=r"\[1, 2\] receivers"):
        mj.sweep(lambda n: (dataclasses.replace(LINK, rx=8), [mj.ZF(2)] * n), [1, 2])
    assert repr(mj.load_sweep(tmp_path)) == before


def test_the_command_finds_the_snr_for_each_number_of_antennas(mpmht, tmp_path):
    text = mpmht(*FLAGS, "--over", "rx=2,4", "--detector", "zf", "--target-bler", 0.3)
    needed = mj.load_sweep("s").snr_at(0.3)
    assert needed[2].value > needed[4].value + 3
    assert f"{needed[4].value:.2f} [" in text
    assert (tmp_path / "s" / "sweep.png").exists()
    mpmht("plot", "s", "--out", "s.tex")
    assert f"& $4$ & ${needed[4].value:.3f}$" in (tmp_path / "s.tex").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--over gamma", "is not NAME=VALUES"),
        ("--over gamma=2:1", "is not NAME=VALUES"),
        ("--over gamma=1,2", "write {gamma} where"),
        ("--over rx=2,2.5", "'2.5' is not a valid integer"),
        ("--over r=0.5,2 --channel kronecker:rx={r}", "rx=2"),
        ("--over n=64,80 --code nr:32:{n} --ebn0 3", "another SNR for each n"),
    ],
)
def test_slips_are_found_before_anything_runs(mpmht, tmp_path, flags, message):
    assert message in mpmht(*FLAGS[:3], *FLAGS[5:], *flags.split(), fails=True)
    assert not (tmp_path / "s").exists()


def test_a_folder_keeps_its_earlier_values_and_refuses_another_link(tmp_path):
    def sweep(values, rx=1):
        link = mj.Link(mj.Uncoded(8), 2, 1, rx)
        build = lambda x: (link, mj.Receiver(mj.ZF(2), mj.ConstantScaling(x)))  # noqa: E731
        return mj.sweep(build, values, 4, max_frames=8, out=tmp_path)

    sweep([0.5, 2])
    assert list(sweep([1]).runs) == list(mj.load_sweep(tmp_path).runs) == [0.5, 1, 2]
    with pytest.raises(ValueError, match=r"link.rx is 1 there and 2 here"):
        sweep([3], rx=2)
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 4
    assert not (tmp_path / "at_3").exists()
