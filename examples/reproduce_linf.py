"""Dense sketches keep the ℓ∞ guarantee where CountSketch and leverage sampling lose it.

The instances are those of Theorems 20 and 23 in Price, Song and Woodruff (2017).
"""

import functools

import jax
from _reproduction import command_line, panels, plain_ticks, save

import jaxsketch as js
from jaxsketch import montecarlo as mc

args = command_line(__doc__).parse_args()
key, eps = jax.random.key(0), 1.0
d, sizes, num_trials = (16, [200], 200) if args.quick else (64, [400, 787, 1600, 3200], 500)

A, b = mc.instances.leverage_trap(d)
exact = {"scores": js.leverage_scores(A)}
problems = {
    "Theorem 20": (mc.instances.count_sketch_trap(len(A), d), {"count_sketch": js.count_sketch}),
    "Theorem 23": ((A, b), {"leverage_sampling": functools.partial(js.leverage_sampling, **exact)}),
}
dense = {"mixed_srht": js.mixed_srht} | ({} if args.quick else {"srht": js.srht})

tables = {}
for name, (problem, sparse) in problems.items():
    tables[name] = mc.sweep(key, *problem, sizes, num_trials, eps=eps, sketch=dense | sparse)
    print(f"\n{name}, d = {d}: the probability that the ℓ∞ bound fails\n{tables[name]}")
    if not tables[name].complete:
        raise SystemExit(130)

if args.figures:
    axes = panels(3)
    for ax, (name, table) in zip(axes, tables.items(), strict=False):
        mc.plot_failure(table, ax=ax).set_title(f"{name}, d = {d}")
        plain_ticks(ax, sizes)
    (problem, sparse), m = problems["Theorem 23"], sizes[len(sizes) // 3]
    deviations = {
        name: mc.linf_deviations(key, *problem, m, num_trials, sketch=family)
        for name, family in (dense | sparse).items()
    }
    mc.plot_deviations(deviations, m=m, d=d, ax=axes[2]).set_title(f"Theorem 23, m = {m}")
    save(axes, args.figures, "linf")
