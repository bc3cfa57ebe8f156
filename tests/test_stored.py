"""What each released format version wrote still opens, whole, and still resumes."""

import json
import shutil
from pathlib import Path

import pytest

import ldpc
import mpmht_jax as mj
from mpmht_jax.core.catalogues import DETECTORS

V1 = Path(__file__).parent / "stored" / "v1"
TRAINED = V1.with_name("v1-trained")
LINK = mj.Link(ldpc.nr_code(64, 128), 2, streams=2)


def counts(folder):
    return [(r.snr_db, r.frames, r.block_errors, r.bit_errors) for r in mj.load_run(folder).rows]


def test_a_run_folder_opens():
    assert mj.load_run(V1 / "run").names == ["plain", "mpmht exponential:1.33+clip:8.66"]
    assert counts(V1 / "run") == [
        (3, 300, 193, 2435),
        (6, 300, 7, 67),
        (3, 300, 294, 3486),
        (6, 300, 16, 160),
    ]
    assert mj.load_run(V1 / "run").difference(3, 1).value == pytest.approx(101 / 300)


def test_a_trained_file_opens():
    trained = mj.load_scaling(V1 / "gamma.json")
    assert trained.values == pytest.approx({"gamma": 1.3321347, "limit": 8.6569281})
    assert len(trained.history["loss"]) == 8


@pytest.mark.parametrize(
    ("name", "llrs"),
    [
        ("network", [1.215483, -2.962488, 1.449764, -4.885088]),
        ("list", [1.237071, -3.042677, 1.470353, -5.028497]),
        ("table", [1.183788, -2.964448, 1.398633, -4.868979]),
    ],
)
def test_networks_and_tables_give_the_llrs_that_they_gave(name, llrs):
    receiver = mj.Receiver(mj.MPMHT(2), mj.load_scaling(TRAINED / f"{name}.json"))
    found = mj.receive(mj.transmit(mj.frame_keys(0, 1), LINK, 4.0), LINK, receiver)
    assert found.llr[0][0, :4].tolist() == pytest.approx(llrs, rel=1e-4)


def test_a_checkpoint_goes_on_to_the_value_that_its_release_reached(tmp_path):
    shutil.copy(TRAINED / "beta.json.partial", tmp_path)
    steps = []
    trained = mj.train(
        *(LINK, mj.Receiver(mj.MPMHT(2), mj.LinearScaling(0.9)), 4),
        steps=4,
        batch=8,
        loss="cross-entropy",
        validation_frames=0,
        out=tmp_path / "beta.json",
        callback=lambda step: steps.append(step.step),
    )
    assert steps == [3, 4]
    assert trained.values == pytest.approx({"beta": 0.560285}, rel=1e-4)


@pytest.mark.newest
def test_a_run_of_the_first_release_is_not_extended_and_its_frames_are_still_drawn(mpmht):
    study = Path(shutil.copytree(V1, "study"))
    assert "It still opens and plots" in mpmht("run", study, fails=True)
    mpmht("plot", study / "run")
    for name in ("gamma.json", "run/run.json", "run/results.csv"):
        assert (study / name).read_bytes() == (V1 / name).read_bytes()

    shutil.rmtree(study / "run")
    mpmht("run", study)
    # Rounding differs between processors, which can tip a frame on the edge of decoding.
    for new, old in zip(counts(study / "run"), counts(V1 / "run"), strict=True):
        assert new[2] == pytest.approx(old[2], abs=1)
        assert new[3] == pytest.approx(old[3], abs=20)


def test_slots_sweeps_and_trained_parts_of_the_second_release_open():
    study = V1.with_name("v1-later")
    slot = mj.load_run(study / "slot")
    assert [row.slots for row in slot.user_rows] == [64 + 57, 64 + 61]
    assert slot.rows[0].throughput == pytest.approx((24 / 121 + 14 / 125) / 2)
    rates = mj.load_sweep(study / "sweep").curve(3)
    assert {factor: 64 * rate.value for factor, rate in rates.items()} == {0.25: 46, 0.75: 23}
    stored = json.loads((study / "weights.json").read_text())["weights"]
    loaded = mj.load_scaling(study / "weights.json").weights
    assert [x.tolist() for x in loaded.values()] == list(stored.values())


@pytest.mark.slow
def test_a_run_with_a_fingerprint_reproduces_it(mpmht):
    study = Path(shutil.copytree(V1.with_name("v1-fingerprints"), "study"))
    record = (study / "slot/run.json").read_bytes()
    (segment,) = mj.load_run(study / "slot").segments
    assert len(segment.fingerprint.frames) >= 16
    assert segment.tally.user_products.shape == (4, 4)
    mpmht("run", study)
    assert (study / "slot/run.json").read_bytes() == record


@pytest.mark.slow
def test_recorded_commands_front_ends_paths_and_a_sweep_over_mcs_open_and_rerun(mpmht):
    folder = Path(shutil.copytree(V1.with_name("v1-rerun"), "moved"))
    files = {x: x.read_bytes() for x in folder.rglob("*.json")}
    rows = mj.load_run(folder / "downlink").rows
    assert [(row.block_errors, row.operations) for row in rows] == [(16, 355), (10, 355)]
    switch = mj.load_sweep(folder / "mcs").switching_snr()["1:13:96"]
    assert switch.value == pytest.approx(13.55, abs=0.01)
    try:
        mpmht("--import", folder / "mine.py", "run", folder / "downlink")
        # That release kept no digest of the user's code alone.
        assert "different" in mpmht(
            "--import", folder / "mine.py", "run", folder / "mcs", fails=True
        )
    finally:
        DETECTORS.own.clear()
    assert [path for path, content in files.items() if path.read_bytes() != content] == []


@pytest.mark.parametrize(("stored", "used"), [(1.25, 0.75), (-0.25, 0.25)])
def test_a_mirrored_number_opens_as_the_value_that_was_in_use(tmp_path, stored, used):
    document = json.loads((V1 / "gamma.json").read_text())
    document |= {"scaling": "linear:0.5", "params": {"params": {"beta": stored}}}
    document["config"]["scaling"] = {"type": "LinearScaling", "beta": 0.5}
    (tmp_path / "beta.json").write_text(json.dumps(document))
    assert mj.load_scaling(tmp_path / "beta.json").scaling == mj.LinearScaling(used)
