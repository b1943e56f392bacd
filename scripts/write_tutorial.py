"""Runs one of examples/tutorials, and writes it as a page with its output and plots.

    python scripts/write_tutorial.py examples/tutorials/regression.py [folder]

The docstring is the start of the page. After that, a comment at the left margin is prose, and
the code between two such comments is one block.
"""

import ast
import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent


def page(script: Path, folder: Path) -> str:
    """Runs a script, saves its plots in `folder`, and returns its page."""
    source, names = script.read_text(), {"__name__": "__main__"}
    tree = ast.parse(source)
    title, introduction = ast.get_docstring(tree).split("\n", 1)
    link = f"This page is the script `{script.relative_to(ROOT).as_posix()}`, with its output."
    parts = [f"# {title.rstrip('.')}", introduction.strip(), link]
    body = "".join(source.splitlines(keepends=True)[tree.body[0].end_lineno :])
    for chunk in filter(str.strip, re.split(r"((?:^#.*\n)+)", body, flags=re.M)):
        if chunk.startswith("#"):
            parts.append(re.sub(r"^# ?", "", chunk, flags=re.M).strip())
            continue
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(chunk.replace("plt.show()", ""), names)
        parts.append(f"```python\n{chunk.strip()}\n```")
        if output.getvalue():
            parts.append(f"```text\n{output.getvalue().rstrip()}\n```")
        if plt.get_fignums():
            name = f"{script.stem}_{sum(part.startswith('![') for part in parts) + 1}.png"
            plt.savefig(folder / name, dpi=90, bbox_inches="tight")
            parts.append(f"![{plt.gca().get_title()}]({name})")
            plt.close("all")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    # One script a process, because a script may change JAX's configuration.
    script, folder = Path(sys.argv[1]).resolve(), Path([*sys.argv, ROOT / "docs/tutorials"][2])
    (folder / f"{script.stem}.md").write_text(page(script, folder))
