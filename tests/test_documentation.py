"""Runs every example, and the code on every page of the manual, as a user would."""

import os
import re
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if "__main__" in path.read_text()]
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


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path):
    (tmp_path / "page.py").write_text(blocks(page, "python"))
    output = run(tmp_path, "page.py")
    if page.name == "README.md":
        printed, shown = (
            [float(x) for x in NUMBER.findall(t)] for t in (output, blocks(page, "text"))
        )
        assert printed == pytest.approx(shown, abs=2e-3)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example(example, tmp_path):
    assert run(tmp_path, example, "--quick").strip()
    assert not list(tmp_path.iterdir())
