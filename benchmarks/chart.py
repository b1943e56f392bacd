"""Draws the headline ratios from the saved tables, and lists them as the README's image text."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent
# (job, peer, table file, how its row starts, which such row, column)
HEADLINES = [
    ("SRHT, 2¹⁸ × 128", "fht-cpu, same layout", "hadamard", "2^18 × 128 float64", 0, 2),
    ("SRHT, 2¹⁸ × 128", "fht-cpu, given Aᵀ", "hadamard", "2^18 × 128 float64", 0, 3),
    ("sketched_lstsq, 2²⁰ × 256", "scipy.linalg.lstsq", "one_pass", "Against `scipy", 0, 1),
    ("sketched_lstsq, 2²⁰ × 256", "normal equations", "one_pass", "Against the normal", 0, 1),
    ("lstsq, 2²⁰ × 256, well conditioned", "LAPACK dgels", "lstsq", "`js.lstsq` |", 2, 2),
    ("lstsq, 2¹⁷ × 512, condition 10¹⁰", "LAPACK dgels", "lstsq", "`js.lstsq` |", 1, 2),
    ("sketched_newton, dense 2¹⁷ × 512", "scikit-learn's Newton", "newton", "dense", 0, 4),
    ("sketched_newton, sparse w8a", "scikit-learn's Newton", "newton", "w8a", 0, 4),
    ("lstsq, 8,192 × 16", "normal equations", "lstsq", "8,192 × 16 |", 0, 5),
]


def ratio(name: str, start: str, occurrence: int, column: int) -> float:
    lines = (ROOT / f"benchmarks/results/{name}.md").read_text().splitlines()
    row = [line for line in lines if line.startswith(f"| {start}")][occurrence]
    return float(re.findall(r"[\d.]+", row.split("|")[1 + column])[0])


def main() -> None:
    labels = [f"{job} against {peer}" for job, peer, *_ in HEADLINES]
    ratios = [ratio(*where) for _, _, *where in HEADLINES]
    texts = [f"{value:.{0 if value >= 10 else 1 if value >= 1 else 2}f}×" for value in ratios]

    figure, axes = plt.subplots(figsize=(9, 3.6), layout="constrained")
    colors = ["tab:blue" if value >= 1 else "tab:orange" for value in ratios]
    bars = axes.barh(labels, [value - 1 for value in ratios], left=1, color=colors)
    axes.bar_label(bars, texts, padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.07, 150), xlabel="the peer's time over jaxsketch's")
    axes.set_xticks([0.1, 1, 10, 100], ["0.1", "1", "10", "100"])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs/figures/headline.png", dpi=100)

    readme, summary = ROOT / "README.md", "; ".join(map(": ".join, zip(labels, texts, strict=True)))
    pattern = r"!\[.*\](?=\(docs/figures/headline.png\))"
    readme.write_text(re.sub(pattern, f"![{summary}]", readme.read_text()))


if __name__ == "__main__":
    main()
