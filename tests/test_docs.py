"""The manual's examples run, its commands too, and its links lead somewhere."""

import ast
import inspect
import re
import shlex
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import click
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy.io import savemat

import ldpc
import mpmht_jax as mj
from mpmht_jax.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    ROOT / "experiments" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]


def short(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=list(map(short, pages)))


@pages_with("python")
@pytest.mark.slow
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})


@pytest.mark.slow
def test_the_tutorial_runs_in_a_kernel_and_shows_tables_and_figures(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    fresh = nbformat.v4.new_code_cell(
        f"import mpmht_jax as mj; mj.plot(r'{ROOT / 'tests/stored/v1/run'}')"
    )
    notebook.cells.insert(0, fresh)  # before anything has imported pyplot
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    kinds = [kind for output in outputs for kind in output.get("data", ()) if kind != "text/plain"]
    assert kinds == ["image/png", "text/html", *["image/png"] * 4]


@pytest.mark.slow
def test_a_detector_goes_from_training_to_two_processes_and_its_folder_is_extended(tmp_path):
    page = ROOT / "docs" / "own-parts.md"
    (tmp_path / "mine.py").write_text(blocks(page, "python")[0], "utf-8")
    with socket.create_server(("localhost", 0)) as free:
        commands = blocks(page, "sh")[0].replace("7000", str(free.getsockname()[1]))
    start = f'set -e; mpmht() {{ timeout 300 {shlex.quote(sys.executable)} -m mpmht_jax "$@"; }}\n'
    subprocess.run(["bash", "-c", start + commands], cwd=tmp_path, check=True)
    results = mj.load_run(tmp_path / "runs/mine")
    assert results.names == ["lmmse", "mine:hidden=16:weights=mine.json"]
    assert [row.frames for row in results.rows] == [1024, 1024]
    assert results.rows[0].bit_errors != results.rows[1].bit_errors
    devices = [int(invocation["devices"].split()[0]) for invocation in results.history]
    assert devices[0] == 2 * devices[1]


@pages_with("toml")
def test_study_examples_are_valid(page, mpmht):
    for block in blocks(page, "toml"):
        Path("study.toml").write_text(block, "utf-8")
        assert mpmht("run", "study.toml", "--check").startswith("mpmht ")


def test_every_command_in_the_manual_parses():
    text = "".join(block for page in PAGES for block in blocks(page, "(?:sh|bash|console)"))
    lines = re.findall(r"^mpmht (?:--import \S+ )?(\w.*)", text.replace("\\\n", " "), re.M)
    assert len(lines) > 15
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        main.commands[name].make_context(name, arguments, click.Context(main))


# What replaces a flag of the manual, or is added, in each command that has it.
FEW = {
    "max-frames": 8,
    "frames": 8,
    "steps": 2,
    "batch": 8,
    "validation-frames": 0,
    "seconds": 0.01,
}
GUIDES = [
    page for page in PAGES if blocks(page, "sh") and page.name not in ("README.md", "own-parts.md")
]


def few_frames(line):
    """The words of a command with few frames, and at one SNR unless it names them."""
    name, *words = shlex.split(line, comments=True)
    flags = {parameter.opts[0][2:] for parameter in main.commands[name].params}
    flags = {"max-frames"} if name == "run" else flags
    changes = {key: x for key, x in FEW.items() if key in flags}
    if "snr" in flags and name != "distil" and not {"--snr", "--ebn0"} & {*words}:
        changes["snr"] = 10
    if name == "compare":  # whose target would have each step screen thousands of frames
        changes |= {"train-snr": 12, "target-bler": 0.1}
    for key, value in changes.items():
        place = [*words, f"--{key}"].index(f"--{key}")
        words[place : place + 2] = [f"--{key}", str(value)]
    return [name, *words]


def write_inputs(page):
    """The files that `page` takes the reader to have."""
    link = mj.Link(ldpc.nr_code(64, 128), 4, streams=2)
    if page.name == "figures.md":
        for seed, out in enumerate(("runs/a", "runs/b")):
            mj.simulate(link, mj.LMMSE(4), list(range(8, 16)), max_frames=256, seed=seed, out=out)
    if page.name == "own-data.md":
        link = mj.Link(ldpc.nr_code(64, 128), 4, streams=2, rx=4)
        frame = mj.transmit(mj.frame_keys(0, 1)[0], link, 10)
        np.savez("capture.npz", y=frame.y[:, 0], h=frame.h[:, 0], noise=link.noise(10))
    if page.name == "slots.md":
        slot = mj.Slot(12, first_prb=3, number=7)
        link = mj.SlotLink(slot, users=[slot.user(ldpc.mcs(1, 14), rnti=17)], rx=2)
        savemat("capture.mat", {"y": np.asarray(mj.observe(mj.frame_keys(0, 1), link, 30).y[0])})


@pytest.mark.slow
@pytest.mark.parametrize("page", GUIDES, ids=list(map(short, GUIDES)))
def test_shell_commands_run(page, mpmht):
    write_inputs(page)
    lines = re.findall(r"^mpmht (\w.*)", "".join(blocks(page, "sh")).replace("\\\n", " "), re.M)
    assert lines
    for line in lines:
        assert mpmht(*few_frames(line))


@pytest.mark.parametrize("page", PAGES, ids=list(map(short, PAGES)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{path}#{anchor}"


def test_every_export_loads_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    exports = {name: getattr(package, name) for package in (mj, ldpc) for name in package.__all__}
    assert [name for name in exports if f"`{name}`" not in reference] == []
    assert [name for name, x in exports.items() if callable(x) and not has_docstring(x)] == []


def has_docstring(thing):
    """A dataclass or a named tuple makes up a `__doc__`, so only the source tells."""
    source = textwrap.dedent(inspect.getsource(inspect.unwrap(thing)))
    return bool(ast.get_docstring(ast.parse(source).body[0]))
