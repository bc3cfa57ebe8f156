"""The files of `mpmht vectors` against a model that follows the manual, and against Verilog."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from oracles import integer_receiver as model

import ldpc
import mpmht_jax as mj
from mpmht_jax.jobs.vectors import write_vectors

CODE = ldpc.nr_code(25, 90)
LINK = mj.Link(CODE, 4, streams=2)
GAINS = np.random.default_rng(0).uniform(-0.1, 1.6, (3, 5)).astype("f4")
TABLED = mj.Receiver(
    mj.FixedMPMHT(4, 11),
    mj.TableScaling(3, 5, gain_bits=7, gains=GAINS),
    decoder=mj.Decoder(6, "fixed-min-star"),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("vectors")
    write_vectors(LINK, TABLED, 7.0, 6, out, seed=3)
    return out


def reproduce(folder):
    """Each stage's outputs from its inputs. Return the files."""
    manifest, files = model.read(folder)
    inputs = [files[f"detector_{x}"] for x in ("exponent", "r", "z", "offset", "corner")]
    soft, rank = files["detector_llr"], files["detector_rank"]
    for at in np.ndindex(soft.shape[:2]):
        found = model.detect(manifest["detector"], *(x[at].tolist() for x in inputs))
        assert found == (soft[at].tolist(), rank[at].tolist())
    if "table" in manifest:
        soft = model.scale(files, soft, rank)
        np.testing.assert_array_equal(soft, files["table_scaled"])

    for settings in manifest["decoders"]:
        prefix = f"decoder{settings['user']}_"
        own = {k.removeprefix(prefix): x for k, x in files.items() if k.startswith(prefix)}
        if "places" in own:
            words = soft.reshape(len(soft), 1, -1)[..., own["places"]]
            np.testing.assert_array_equal(model.enter(settings, own["edges"], words), own["input"])
        info, sent = own["info_positions"].tolist(), own["sent_positions"].tolist()
        fillers = set(own.get("filler_positions", []))
        checks = model.schedule(own["ones"].tolist(), fillers, {*info, *sent}, settings["lifting"])
        for at in np.ndindex(own["converged"].shape):
            p, *end = model.decode(settings, checks, info, sent, own["input"][at].tolist())
            assert end == [own["iterations"][at], own["converged"][at]]
            assert [p[j] for j in info] == own["info_posteriors"][at].tolist()
            assert [p[j] for j in sent] == own["sent_posteriors"][at].tolist()
            assert [p[j] < 0 for j in info] == own["bits"][at].tolist()
    return files


def test_the_model_reproduces_the_detector_the_table_and_min_star(folder):
    files = reproduce(folder)
    assert {*files["decoder0_converged"].ravel()} == {0, 1}
    np.testing.assert_array_equal(files["table_gains"], np.rint(32 * GAINS).clip(0, 127))
    # 32 paths: the least rank with ⌊3 √(rank / 31)⌋ ≥ row, and 1 + |LLR| ≥ 2^column in 16ths.
    assert files["table_row_edges"].tolist() == [4, 14]
    assert files["table_column_edges"].tolist() == [16, 48, 112, 240]


def test_the_files_hold_what_the_receiver_computes(folder):
    files = model.read(folder)[1]
    got = mj.receive(mj.transmit(mj.frame_keys(3, 6), LINK, 7.0), LINK, TABLED)
    scaled = files["table_scaled"].reshape(6, -1)[:, files["decoder0_places"]]
    # The kernel's factorisation may round a word the other way.
    assert (scaled == np.asarray(got.llr[0]) * 2**9).mean() > 0.97
    posteriors = np.rint(np.asarray(got.posterior[0]) / 0.23)
    assert (files["decoder0_info_posteriors"][:, 0] == posteriors).all(1).sum() >= 4


def test_icarus_verilog_reads_every_file_back(folder, tmp_path):
    if not shutil.which("iverilog") and os.environ.get("CI") != "true":
        pytest.skip("Icarus Verilog is not installed")
    manifest, files = model.read(folder)
    lines = ["module bench; integer i;"]
    for n, entry in enumerate(manifest["files"]):
        kind, words = "signed" * entry["signed"], entry["words"]
        lines.append(f"reg {kind} [{entry['bits'] - 1}:0] m{n} [0:{words - 1}];")
    lines.append("initial begin")
    for n, entry in enumerate(manifest["files"]):
        lines.append(f'$readmemh("{entry["file"]}", m{n});')
        lines.append(f'for (i = 0; i < {entry["words"]}; i = i + 1) $display("%0d", m{n}[i]);')
    (tmp_path / "bench.v").write_text("\n".join([*lines, "end endmodule"]), "utf-8")
    subprocess.run(["iverilog", "-o", "bench", "bench.v"], cwd=tmp_path, check=True, timeout=60)
    done = subprocess.run(
        ["vvp", tmp_path / "bench"], cwd=folder, capture_output=True, text=True, timeout=60
    )
    assert done.stdout.split() == [str(x) for words in files.values() for x in words.ravel()]


@pytest.mark.slow
def test_the_command_serves_users_a_window_min_sum_and_a_plain_matrix(mpmht):
    matrix = ldpc.matrix_code(np.random.default_rng(0).random((20, 47)) < 0.12)
    ldpc.write_alist(matrix, "code.alist")
    users = ["modulation=bpsk code=uncoded:8 counted=false", "modulation=64qam code=code.alist"]
    mpmht(
        *("vectors", "--user", users[0], "--user", users[1], "--coherence", 3, "--snr", 14),
        *("--detector", "mpmht-fixed:window=3", "--rule", "fixed-min-sum", "--offset", 0.7),
        *("--fixed-point", "0.3:5:6:7", "--frames", 4, "--out", "files"),
    )
    files = reproduce(Path("files"))
    assert "decoder0_input" not in files
    assert files["decoder1_iterations"].max() > 1
    assert files["detector_corner"].any()


@pytest.mark.slow
def test_a_slot_gives_its_code_blocks(tmp_path):
    link = mj.SlotLink(mj.Slot(1, symbols=4), ldpc.mcs(1, 9), 1, 2, estimator=None)
    receiver = mj.Receiver(mj.FixedMPMHT(2), decoder=mj.Decoder(rule="fixed-min-star"))
    write_vectors(link, receiver, 10.0, 2, tmp_path)
    assert reproduce(tmp_path)["decoder0_converged"].all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--detector mpmht", "detector mpmht has no integer form; use mpmht-fixed"),
        ("--scaling linear:0.5", "scaling linear:0.5 has no integer form"),
        ("--rule sum-product", "rule sum-product has no integer form; use fixed-min-sum or"),
        ("--code turbo:40:120", "has no integer decoder; use an LDPC code"),
        ("--frames 100000", "frames=100000 is not allowed"),
        ("--detector mpmht-fixed:word-bits=4", "word_bits=4 is not allowed; use a whole number"),
    ],
)
def test_what_has_no_integer_form_is_refused(mpmht, flags, message):
    flags = ["--link", "4x4-16qam", "--snr", 12, "--out", "files", *flags.split()]
    assert message in mpmht("vectors", *flags, fails=True)
    assert not Path("files").exists()
