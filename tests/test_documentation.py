"""Runs the code on every page of the manual, and checks the names in its prose."""

import functools
import re
import runpy

import pytest
from support import ROOT, numbers_in, run_script

import jaxsketch as js

MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if "```python" in page.read_text()]
TUTORIALS = sorted(ROOT.glob("examples/tutorials/*.py"))


def blocks(page, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


def exists(dotted):
    names = re.sub(r"^mc\.", "montecarlo.", dotted.removeprefix("js.")).split(".")
    return functools.reduce(lambda owner, name: getattr(owner, name, None), names, js) is not None


def test_the_reference_is_current_and_lists_every_public_name():
    text = runpy.run_path(str(ROOT / "scripts/write_reference.py"))["reference"]()
    assert text == (ROOT / "docs/api.md").read_text(), "Run scripts/write_reference.py."
    assert [name for name in js.__all__ if not re.search(rf"^#+ js\.{name}$", text, re.M)] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", TUTORIALS, ids=lambda path: path.stem)
def test_tutorial(script, tmp_path):
    # A tutorial asserts what it says. Its output may differ by rounding, but nothing else may.
    run_script(tmp_path, ROOT / "scripts/write_tutorial.py", script, tmp_path)
    fresh, shown = (
        re.sub(r"```text.*?```", "", (folder / f"{script.stem}.md").read_text(), flags=re.S)
        for folder in (tmp_path, ROOT / "docs/tutorials")
    )
    assert fresh == shown, "Run scripts/write_tutorial.py."


def test_the_table_of_statuses_has_every_status():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/statuses.md").read_text(), re.M)
    assert listed == [status.name for status in js.Status]


def test_the_manual_names_only_what_exists():
    text = "".join(page.read_text() for page in MANUAL)
    papers = (ROOT / "docs/papers.md").read_text()
    cells = re.findall(r"^\|[^|\n]*\|([^|\n]*)\|[^|\n]*\|$", papers, re.M)
    functions = re.findall(r"`([\w.]+)`", " ".join(cells))
    qualified = re.findall(r"\b(?:js|mc)(?:\.\w+)+", text)
    assert functions and [name for name in functions + qualified if not exists(name)] == []

    code = "".join(path.read_text() for path in ROOT.glob("tests/**/*.py"))
    tests = re.findall(r"`(test_\w+)`", text)
    assert tests and [name for name in tests if f"def {name}(" not in code] == []

    folders = ("jaxsketch", "tests", "examples", "benchmarks", "scripts")
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"[` ]([\w/]+\.py)\b", text)
    assert named and [x for x in named if not any(f.endswith(f"/{x}") for f in files)] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path):
    (tmp_path / "page.py").write_text(blocks(page, "python"))
    output = run_script(tmp_path, "page.py")
    if page.name == "README.md":
        printed, shown = numbers_in(output), numbers_in(blocks(page, "text"))
        assert printed == pytest.approx(shown, abs=2e-3)
