"""The Hanson-Wright constant of sparse rows, and the subspace embedding of a ±1 sketch.

The first is Theorems 3 and 5 of Dereziński (2023): with k non-zeros a row, the constant is about
1 + √(d/k) up to logarithms. The second is the theorem of Musco's lecture on subspace embeddings:
m = O((d + log(1/δ)) / ε²) rows of random signs keep every norm within 1 ± ε.
"""

import functools
import math

import jax
import numpy as np
from _reproduction import command_line, panels, plain_ticks, save

import jaxsketch as js
from jaxsketch import montecarlo as mc

args = command_line(__doc__).parse_args()
key, n, d, delta = jax.random.key(0), 512, 64, 0.01
nonzeros = np.array([1, 64] if args.quick else [1, 4, 16, 64, 256])
widths, ratios, num_trials = ([d], [4], 100) if args.quick else ([4, 16, d], [4, 16, 64], 500)

# All leverages are equal here, so uniform sampling is LESS. One coordinate shows the heavy tail.
A, B = mc.instances.stacked_identities(n, d)[0], np.diag(np.eye(d)[0])


def constant(family: functools.partial) -> float:
    return float(mc.hanson_wright(key, A, B, 256, 100, sketch=family).constant)


constants = [constant(functools.partial(js.less_uniform, nonzeros=k)) for k in nonzeros]
for k, K in zip(nonzeros, constants, strict=True):
    print(f"d = {d}, {k:>3} non-zeros a row: K = {K:.2f}")

embeddings = []
for width in widths:
    U, sizes = mc.instances.stacked_identities(n, width)[0], [ratio * width for ratio in ratios]
    table = mc.sweep(
        key, U, None, sizes, num_trials, sketch=js.rademacher, measure="distortion", delta=delta
    )
    if not table.complete:
        raise SystemExit(130)
    embeddings.append((table["m"] / (width + math.log(1 / delta)), table["quantile"]))
    for m, scaled, eps in zip(sizes, *embeddings[-1], strict=True):
        print(
            f"±1 sketch, d = {width:>2}, m = {m:>4}: ε = {eps:.3f} at δ = {delta}, "
            f"so m = {scaled * eps**2:.2f} (d + log(1/δ)) / ε²"
        )

if args.figures:
    left, right = axes = panels(2)
    left.loglog(nonzeros, constants, "o-", label="measured")
    k = np.geomspace(nonzeros[0], nonzeros[-1], 100)
    left.loglog(k, 1 + np.sqrt(d / k / math.log(d)), "k--", lw=1, label="1 + √(d / (k log d))")
    left.axhline(constant(functools.partial(js.gaussian)), color="C2", lw=1, label="Gaussian rows")
    left.set(title=f"Stacked identities, d = {d}", xlabel="non-zeros a row, k", ylabel="constant K")
    plain_ticks(left, nonzeros)
    left.set_yticks([1, 1.5, 2, 3, 4, 5], ["1", "1.5", "2", "3", "4", "5"])
    for width, (scaled, eps) in zip(widths, embeddings, strict=True):
        right.loglog(scaled, eps, "o", label=f"d = {width}")
    grid = np.array([1.5, 80])
    right.loglog(grid, grid**-0.5, "k--", lw=1, label="m = (d + log(1/δ)) / ε²")
    right.set(title=f"±1 sketch, δ = {delta}", xlabel="m / (d + log(1/δ))", ylabel="distortion ε")
    plain_ticks(right, [2, 5, 10, 20, 50])
    right.set_yticks([0.125, 0.25, 0.5], ["0.125", "0.25", "0.5"])
    for ax in axes:
        ax.set_yticks([], minor=True)
        ax.legend(fontsize="small")
    save(axes, args.figures, "hanson_wright")
