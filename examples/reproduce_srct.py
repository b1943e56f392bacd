"""Does SRCT need d² rows to embed a subspace, or about as many as SRHT?

Song, Ye, Yin and Zhang (2023) prove d² and leave the gap open. Here m = 8d throughout: if d² rows
were needed on one of these subspaces, its distortion would grow like √d.
"""

import jax
import numpy as np
from _reproduction import command_line, panels, plain_ticks, save

import jaxsketch as js
from jaxsketch import montecarlo as mc

args = command_line(__doc__).parse_args()
problem_key, key = jax.random.split(jax.random.key(0))
# n is a power of two and at least 8m, so neither transform pads: both are as the paper has them.
n, widths, num_trials = (1024, [8], 60) if args.quick else (8192, [8, 32, 128], 100)
families, delta = [js.srct, js.srht], 0.1

subspaces = {
    "random": lambda d: mc.instances.random_orthonormal(problem_key, n, d)[0],
    # On these a circulant matrix is Toeplitz, or a stack of small circulant matrices.
    "adjacent coordinates": lambda d: np.eye(n, d),
    "evenly spaced coordinates": lambda d: np.kron(np.eye(d), np.eye(n // d, 1)),
    "groups of 4": lambda d: mc.instances.groups(n, d, size=4)[0],
}

curves = {}
print(f"The distortion exceeded with probability {delta} at m = 8d, and its 95% interval")
for name, subspace in subspaces.items():
    rows = []
    for d in widths:
        options = {"sketch": families, "measure": "distortion", "delta": delta}
        table = mc.sweep(key, subspace(d), None, 8 * d, num_trials, **options)
        if not table.complete:
            raise SystemExit(130)
        rows.append(np.stack([table[f"quantile{end}"] for end in ("", "_lower", "_upper")], 1))
        cells = [
            f"{family} {eps:.3f} [{lower:.3f}, {upper:.3f}]"
            for family, (eps, lower, upper) in zip(table["sketch"], rows[-1], strict=True)
        ]
        print(f"{name:>26}, d = {d:>3}:  " + "   ".join(cells))
    curves[name] = np.transpose(rows, (1, 2, 0))

if args.figures:
    axes, grid = panels(len(curves), sharey=True), np.geomspace(widths[0], widths[-1], 50)
    for ax, (name, results) in zip(axes, curves.items(), strict=True):
        for family, (eps, lower, upper) in zip(families, results, strict=True):
            ax.semilogx(widths, eps, "o-", markersize=3, label=family.__name__)
            ax.fill_between(widths, lower, upper, alpha=0.2)
        ax.plot(grid, results[0, 0, 0] * np.sqrt(grid / grid[0]), "k:", label="if d² were needed")
        ax.axhline(8**-0.5, color="black", linestyle="--", linewidth=1, label="√(d/m)")
        ax.set(title=name, xlabel="d, with m = 8d", ylim=(0, 1.2))
        plain_ticks(ax, widths)
    axes[0].set_ylabel(f"distortion at δ = {delta}")
    axes[0].legend(fontsize="small", loc="lower left", ncols=2)
    save(axes, args.figures, "srct")
