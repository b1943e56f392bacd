"""Writes docs/api.md from the docstrings, as plain Markdown that reads well anywhere."""

import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxsketch as js
import jaxsketch.lineax

PAGE = Path(__file__).parent.parent / "docs/api.md"
INTRODUCTION = """# API reference

These are the public names. The modules that define them are not part of the interface. Examples
assume `import jaxsketch as js`, with `jax`, `jnp`, `np`, `optax` and `functools`. This page is
written from the docstrings by `python scripts/write_reference.py`.
"""
# Each name of `js` goes under the first heading that lists the start of its module's path.
HEADINGS = {
    "Least squares": ("solvers.sketched", "solvers.lstsq", "solvers.pre", "solvers.sol", "_core"),
    "Operators": ("operators",),
    "Sketches, row counts and leverage scores": ("sketches",),
    "Positive semidefinite matrices": ("solvers.psd",),
    "Factorisations": ("solvers",),
    "Applications": ("applications",),
    "Optimizer": ("optim",),
    "Kernels": ("kernels",),
}
MODULES = [js.montecarlo, js.montecarlo.instances, js.streaming, jaxsketch.lineax]


def signature(name: str, function: Any) -> str:
    """The call without annotations, in a code block."""

    def bare(parameter: inspect.Parameter) -> inspect.Parameter:
        return parameter.replace(annotation=parameter.empty)

    parameters = inspect.signature(function).parameters.values()
    text = name + str(inspect.Signature([bare(p) for p in parameters if p.name != "self"]))
    text = re.sub(r"<(?:class '|function )([\w.]+)[^>]*>", r"\1", text)
    return "```py\n" + textwrap.fill(text, 96, subsequent_indent="    ") + "\n```"


def markdown(docstring: str) -> str:
    """A docstring with its sections as lists and code blocks."""
    prose, *sections = re.split(
        r"^(Args|Attributes|Returns|Raises|Examples):\n", docstring, flags=re.M
    )
    parts = [prose.strip()]
    for title, indented in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
        elif title == "Returns":
            parts.append(f"**Returns.** {body}")
        else:
            items = re.sub(r"^([*\w]+):", r"- `\1`:", body, flags=re.M).replace("\n    ", "\n  ")
            parts.append(f"**{title.replace('Args', 'Arguments')}**\n\n{items}")
    return "\n\n".join(parts)


def members(cls: type) -> Iterator[str]:
    """The public methods and properties of a class, or the table of an enumeration's members."""
    if cls is js.Status:
        yield "The [table of statuses](statuses.md) gives each member with its causes and remedies."
        return
    if issubclass(cls, enum.Enum):
        found = re.findall(r'(\w+) = \d+\n\s+"""(.*?)"""', inspect.getsource(cls), re.S)
        rows = (f"| `{name}` | {' '.join(text.split())} |" for name, text in found)
        yield "\n".join(["| Member | Meaning |", "|---|---|", *rows])
        return
    # What another public class offers is described there.
    owners = [c for c in cls.__mro__ if c.__module__.startswith("jaxsketch")]
    owners = [c for c in owners if c is cls or c.__name__ not in js.__all__]
    for name, member in {k: v for c in owners[::-1] for k, v in vars(c).items()}.items():
        described = member.__doc__ and hasattr(member, "__get__") and "Alias" not in member.__doc__
        if described and not name.startswith(("_", "tree_")):
            call = [signature(name, member)] if inspect.isfunction(member) else []
            text = markdown(inspect.cleandoc(member.__doc__))
            yield "\n\n".join([f"#### {cls.__name__}.{name}", *call, text])


def entry(prefix: str, name: str, value: Any) -> str:
    call = [] if inspect.isclass(value) else [signature(f"{prefix}.{name}", value)]
    rest = members(value) if inspect.isclass(value) else ()
    return "\n\n".join([f"### {prefix}.{name}", *call, markdown(inspect.getdoc(value)), *rest])


def entries(module: Any) -> dict[str, Any]:
    values = {name: getattr(module, name) for name in module.__all__}
    ordered = sorted(values.items(), key=lambda item: (inspect.isclass(item[1]), item[0]))
    return {name: value for name, value in ordered if not inspect.ismodule(value)}


def reference() -> str:
    groups: dict[str, list[str]] = {heading: [] for heading in HEADINGS}
    for name, value in entries(js).items():
        home = value.__module__.removeprefix("jaxsketch.")
        heading = next(heading for heading, starts in HEADINGS.items() if home.startswith(starts))
        groups[heading].append(entry("js", name, value))
    for module in MODULES:
        prefix = module.__name__.replace(
            "jaxsketch", "jaxsketch" if module is MODULES[-1] else "js"
        )
        found = (entry(prefix, name, value) for name, value in entries(module).items())
        groups[prefix] = [markdown(inspect.getdoc(module)), *found]
    sections = ("\n\n".join([f"## {heading}", *parts]) for heading, parts in groups.items())
    return INTRODUCTION + "\n" + "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference())
