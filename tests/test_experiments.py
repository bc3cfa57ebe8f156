"""Every study's quick mode runs, and every committed result still opens."""

import csv
import importlib
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

import mpmht_jax as mj

EXPERIMENTS = Path(__file__).parent.parent / "experiments"


def each(pattern):
    names = sorted(path.parent.name for path in EXPERIMENTS.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("name", names)


@each("study.toml")
@pytest.mark.slow
def test_a_study_file_runs_in_quick_mode(name, mpmht, tmp_path):
    mpmht("run", EXPERIMENTS / name, "--check")
    mpmht("run", EXPERIMENTS / name, "--quick", "--out", tmp_path)
    rows = [row for record in tmp_path.rglob("run.json") for row in mj.load_run(record).rows]
    assert rows
    assert not any(row.invalid_frames for row in rows)


@each("run.py")
@pytest.mark.slow
def test_a_script_runs_in_quick_mode(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXPERIMENTS.parent)
    script = importlib.import_module(f"experiments.{name}.run").main
    result = CliRunner().invoke(script, ["--quick", f"--out={tmp_path}"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert any(path.stat().st_size for path in tmp_path.rglob("*.*"))


def test_committed_runs_open_and_agree_with_their_tables():
    records = list(EXPERIMENTS.rglob("run.json"))
    assert records
    for record in records:
        lines = (record.parent / "results.csv").read_text("utf-8").splitlines()
        counts = [int(line["bit_errors"]) for line in csv.DictReader(lines)]
        assert counts == [row.bit_errors for row in mj.load_run(record).rows], record


def test_committed_results_name_the_version_that_made_them():
    for results in EXPERIMENTS.glob("*/results"):
        text = "".join(path.read_text("utf-8") for path in results.rglob("*.json"))
        versions = re.findall(r'"mpmht-jax": "(.*?)"', text)
        assert versions, results
        assert all(version[0].isdigit() for version in versions), results


def test_the_index_names_every_study():
    index = (EXPERIMENTS / "README.md").read_text("utf-8")
    studies = [results.parent.name for results in EXPERIMENTS.glob("*/results")]
    assert len(studies) > 20
    assert [name for name in studies if f"`{name}`" not in index] == []
