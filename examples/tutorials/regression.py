"""Fit a tall regression and read its bounds.

A least-squares problem is *tall* if A has many more rows, n, than columns, d. Most of those rows
repeat what the others say. A *sketch* is a random m × n matrix S that mixes them into m ≪ n rows,
and the small problem SAx ≈ Sb has nearly the same solution. This tutorial solves one, and shows how
to tell how far the answer is from the exact one without computing that.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsketch as js

np.set_printoptions(precision=4, floatmode="fixed", suppress=True)

# ## The data
#
# Half a million rows and eight columns, of which the first is the intercept. The columns have
# different scales, as real ones do. A NumPy array or a pandas frame is used without a copy.

rng = np.random.default_rng(0)
n, d = 500_000, 8
A = rng.normal(size=(n, d)) * np.geomspace(0.5, 8, d)
A[:, 0] = 1
b = A @ np.linspace(1, 2, d) + rng.normal(size=n)

# ## The exact solution
#
# `js.lstsq` solves the whole problem to full precision. Like every random function in JAX it takes
# a key, which here changes only the rounding errors. Faults in the data, such as NaN, do not raise
# an exception. They make `ok` false, so always check it.

key = jax.random.key(0)
exact = js.lstsq(key, A, b)
assert exact.ok
print(exact.x)

# ## One pass
#
# `js.sketched_lstsq` reads A once. You choose an accuracy `eps` and a failure probability `delta`,
# and it chooses m. Halving `eps` halves the error and takes four times the rows, whatever n is.

fit = js.sketched_lstsq(key, A, b, eps=0.1, delta=0.01)
assert fit.ok
print(f"{n:,} rows became {fit.m:,}.")
print(fit.x)

# ## Reading the bounds
#
# `error_bound` has an entry for each coefficient. With probability 1 − `delta`, *all* coefficients
# are within their bounds of the exact solution. The probability is over the key, not over the data:
# the bound is about the sketch's error, and is no confidence interval for a true parameter.
#
# Here are the errors of a hundred keys. A column of large entries pins its coefficient down better,
# and the bounds know that.

fits = [js.sketched_lstsq(jax.random.key(seed), A, b, eps=0.1) for seed in range(100)]
errors = np.array([fit.x - exact.x for fit in fits])
bounds = np.array([fit.error_bound for fit in fits])
misses = np.any(np.abs(errors) > bounds, axis=1).sum()
print(f"{misses} of 100 fits have a coefficient outside its bound.")
assert misses <= 5

plt.plot(errors.T, ".", color="tab:blue", alpha=0.2)
plt.plot(np.stack([bounds.mean(0), -bounds.mean(0)]).T, "k_", markersize=25)
plt.gca().set(title="Errors of 100 fits, and their bounds", xlabel="coefficient", ylabel="error")
plt.show()

# ## Bounds on predictions
#
# The errors of the coefficients partly cancel in a prediction. `prediction_bound` allows for that,
# and is much tighter than adding up the bounds.

rows = A[:3]
print("error:        ", np.abs(rows @ (fit.x - exact.x)))
print("bound:        ", fit.prediction_bound(rows))
print("sum of bounds:", np.abs(rows) @ fit.error_bound)

# ## Which to use
#
# The sketch's error is about √(n/m) times the statistical noise of the exact solution. Use
# `sketched_lstsq` when that is good enough and A can be read only once. Otherwise
# use `lstsq`. [The guarantee](../guarantee.md) explains the bounds. They are proved for a
# Gaussian sketch, and calibrated by simulation for the faster default that was used here.
