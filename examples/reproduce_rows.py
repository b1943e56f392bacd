"""The rows needed grow as d/ε² for the forward error, and as d/ε for the residual.

The instance is that of Theorem 14 in Price, Song and Woodruff (2017). For each d and m, the median
error is the ε that m rows meet half of the time. A power law is fitted to those.
"""

import itertools

import jax
import numpy as np
from _reproduction import command_line, panels, plain_ticks, save

from jaxsketch import montecarlo as mc

args = command_line(__doc__).parse_args()
problem_key, key = jax.random.split(jax.random.key(0))
n, num_trials = (1024, 100) if args.quick else (8192, 300)
widths, ratios = ([8], [16, 128]) if args.quick else ([8, 16, 32], [16, 64, 256])

problems = {d: mc.instances.random_orthonormal(problem_key, n, d) for d in widths}
cells = [(d, ratio * d) for d, ratio in itertools.product(widths, ratios)]
forward, loss = (
    np.array([np.median(measure(key, *problems[d], m, num_trials)) for d, m in cells])
    for measure in (mc.l2_deviations, mc.excess_losses)
)
# Each goal, with the power of 1/ε and the constant that a Gaussian sketch needs when m ≫ d ≫ 1.
goals = {
    "‖x − x*‖ ≤ ε ‖r*‖ ‖A†‖": (forward, 2, 1.0, "d/ε²"),
    "‖Ax − b‖ ≤ (1 + ε) ‖r*‖": (np.sqrt(1 + loss) - 1, 1, 0.5, "d/2ε"),
}
d, m = np.array(cells).T

for goal, (eps, _, _, law) in goals.items():
    factors = {"ε": eps} | ({"d": d} if len(widths) > 1 else {})
    design = np.column_stack([np.ones(len(m)), *map(np.log, factors.values())])
    powers = np.linalg.lstsq(design, np.log(m))[0][1:]
    fitted = " ".join(f"{name}^{power:.2f}" for name, power in zip(factors, powers, strict=True))
    print(f"{goal}: m grows as {fitted}; the theory is {law}")

if args.figures:
    axes = panels(2, sharey=True)
    for ax, (goal, (eps, power, constant, law)) in zip(axes, goals.items(), strict=True):
        grid = np.geomspace(eps.min() / 1.2, eps.max() * 1.2, 2)
        for width in widths:
            ax.loglog(eps[d == width], m[d == width], "o", label=f"d = {width}")
            label = law if width == widths[-1] else None
            ax.loglog(grid, constant * width / grid**power, "k--", linewidth=1, label=label)
        ax.set(title=goal, xlabel="ε")
        plain_ticks(ax, [float(f"{tick:.1g}") for tick in np.geomspace(eps.min(), eps.max(), 3)])
        ax.legend(fontsize="small")
    axes[0].set_ylabel("rows m of mixed_srht")
    save(axes, args.figures, "rows")
