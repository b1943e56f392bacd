"""The command line and the figure that the reproduce_*.py examples share."""

import argparse
from pathlib import Path
from typing import Any


def command_line(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every reproduction takes."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="run a much smaller experiment")
    parser.add_argument("--figures", type=Path, metavar="DIR", help="save the figure in DIR")
    return parser


def panels(count: int, **options: Any) -> Any:
    """The axes of a figure with `count` panels in a row. It needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(min(4.6 * count, 12.5), 3 * count), 3.7), layout="constrained")
    return figure.subplots(1, count, squeeze=False, **options)[0]


def plain_ticks(ax: Any, values: Any) -> None:
    """Labels a logarithmic x axis at these values only."""
    ax.set_xticks(values, [f"{value:g}" for value in values])
    ax.set_xticks([], minor=True)


def save(axes: Any, folder: Path, name: str) -> None:
    """Writes the figure of `axes`."""
    folder.mkdir(parents=True, exist_ok=True)
    axes[0].figure.savefig(folder / f"{name}.png", dpi=85)
    print(f"Wrote {folder / name}.png")
