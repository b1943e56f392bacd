"""Measure a failure probability, and reproduce a paper's result.

A sketched solution comes with a promise of the form "the error is at most eps, except with
probability delta". This tutorial measures that probability: first by plain repetition, to see a
theorem of Price, Song and Woodruff (2017) at work, and then for an event too rare to repeat.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import jaxsketch as js
from jaxsketch import montecarlo as mc

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)

# ## What counts as a failure
#
# Let A have d columns and the pseudoinverse A†, and let r\* be the residual of the exact solution.
# The *ℓ∞ guarantee* says that no coefficient errs by more than (eps/√d) ‖r\*‖ ‖A†‖. A *trial* draws
# one sketch of m rows and solves with it. Its *deviation* is the smallest eps for which the
# guarantee held.
#
# A *family* is a way to draw sketches. `js.count_sketch` adds each row of A, with a random sign, to
# one random row of the result. `js.mixed_srht`, the default, spreads every row over all of them.
# The paper's Theorem 20 builds a problem on which the first fails: when one of the few rows that
# decide a coefficient lands on a row with a large residual, that coefficient takes the whole error.

d, m = 16, 200
A, b = mc.instances.count_sketch_trap(1024, d)
families = {"count_sketch": js.count_sketch, "mixed_srht": js.mixed_srht}
deviations = {
    name: mc.linf_deviations(key, A, b, m, 2000, sketch=family) for name, family in families.items()
}

# ## The estimate and its interval
#
# `exceedance` counts the trials above a threshold. Its interval holds the true probability with
# 95% confidence, also when no trial failed.

rates = {name: mc.exceedance(values, 1.0) for name, values in deviations.items()}
for name, rate in rates.items():
    print(f"{name}: {rate.estimate:.4f}, between {rate.lower:.4f} and {rate.upper:.4f}")
assert rates["count_sketch"].lower > 5 * rates["mixed_srht"].upper

mc.plot_deviations(deviations, m=m, d=d).set_title("Deviations on the problem of Theorem 20")
plt.show()

# ## One in a million
#
# Counting would need tens of millions of trials to see a probability of 10⁻⁶. *Multilevel
# splitting* gets there in steps. It keeps the worst sketches of a few hundred, changes each a
# little at random, keeps the worst again, and multiplies the shares that it kept. You give it a
# *score*, any function of a sketch, and a threshold.
#
# Here the score is how much a Gaussian sketch stretches one vector. Its square follows a
# chi-squared law, so we can check the answer.

m, vector = 20, np.eye(8)[0]
threshold = np.sqrt(scipy.stats.chi2.isf(1e-6, m) / m)


def stretch(S: js.Sketch) -> jax.Array:
    return jax.numpy.linalg.norm(S @ vector)


tail = mc.tail_probability(key, stretch, threshold, m=m, n=8, sketch=js.gaussian)
print(f"{tail.estimate:.2e}, between {tail.lower:.2e} and {tail.upper:.2e}. It is exactly 1e-06.")
assert tail.ok and 0.5e-6 < tail.estimate < 2e-6

mc.plot_tail(tail).set_title("The probability that a vector is stretched by more than t")
plt.show()

# The library's own bounds are [held to such measurements](../guarantee.md). [Monte
# Carlo](../monte-carlo.md) describes sweeps over m and the other diagnostics.
