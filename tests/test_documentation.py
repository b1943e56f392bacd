"""Runs the examples and the code on every page of the manual, and checks the names in its prose."""

import functools
import os
import re
import subprocess
import sys

import pytest
from support import ROOT

import jaxsketch as js

MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if "```python" in page.read_text()]
EXAMPLES = sorted(ROOT.glob("examples/[!_]*.py"))
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def run(folder, *arguments):
    environment = {k: v for k, v in os.environ.items() if k not in ("JAXSKETCH_DATA", "XLA_FLAGS")}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def blocks(page, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


def exists(dotted):
    names = re.sub(r"^mc\.", "montecarlo.", dotted.removeprefix("js.")).split(".")
    return functools.reduce(lambda owner, name: getattr(owner, name, None), names, js) is not None


def test_the_reference_lists_every_public_name_once():
    listed = re.findall(r"^::: jaxsketch\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted([*js.__all__, "lineax"])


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

    folders = ("jaxsketch", "tests", "examples", "benchmarks")
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"[` ]([\w/]+\.py)\b", text)
    assert named and [x for x in named if not any(f.endswith(f"/{x}") for f in files)] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path):
    (tmp_path / "page.py").write_text(blocks(page, "python"))
    output = run(tmp_path, "page.py")
    if page.name == "README.md":
        printed, shown = (
            [float(x) for x in NUMBER.findall(t)] for t in (output, blocks(page, "text"))
        )
        assert printed == pytest.approx(shown, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example(example, tmp_path):
    assert run(tmp_path, example, "--quick").strip()
    assert not list(tmp_path.iterdir())
