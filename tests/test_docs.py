"""The manual's examples run, its commands parse, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import mpmht_jax as mj
from mpmht_jax.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})


@pages_with("toml")
def test_study_examples_are_valid(page, mpmht):
    for block in blocks(page, "toml"):
        Path("study.toml").write_text(block, "utf-8")
        assert mpmht("run", "study.toml", "--check").startswith("mpmht ")


def test_every_command_in_the_manual_parses():
    text = "".join(block for page in PAGES for block in blocks(page, "(?:sh|bash|console)"))
    lines = re.findall(r"^mpmht (\w.*)", text.replace("\\\n", " "), re.M)
    assert len(lines) > 15
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        main.commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES, ids=[page.name for page in PAGES])
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{path}#{anchor}"


def test_every_export_loads_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    exports = [name for name in mj.__all__ if getattr(mj, name).__doc__]
    assert exports == mj.__all__
    assert [name for name in exports if f"`{name}`" not in reference] == []
