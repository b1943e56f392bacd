"""What the optimizer examples share: a timed training loop, a table and a convergence plot."""

import argparse
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import optax

# The CPU seconds spent at each step, and the objective there.
Curve: TypeAlias = tuple[np.ndarray, np.ndarray]


def read_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="take fewer steps")
    parser.add_argument("--figures", type=Path, metavar="DIR", help="where to save the plot")
    return parser.parse_args()


def record(step: Callable[..., Any], carry: Any, steps: int, data: Mapping[str, Any]) -> Curve:
    """Repeats `carry, value = step(carry, data)`. Compiling is not timed."""
    carry = jax.tree.map(lambda x: jax.numpy.asarray(x, x.dtype), carry)
    compiled = jax.jit(step).lower(carry, data).compile()
    times, values, begin = [], [], time.process_time()
    for _ in range(steps + 1):
        times.append(time.process_time() - begin)
        carry, value = jax.block_until_ready(compiled(carry, data))
        values.append(float(value))
    return np.array(times), np.array(values)


def train(
    opt: Any, objective: Callable[..., jax.Array], params: Any, steps: int, **data: Any
) -> Curve:
    """The same loop serves sketched Newton, L-BFGS and Adam, which ignores the keywords."""

    def step(carry: Any, data: Mapping[str, Any]) -> Any:
        params, state = carry
        if optax.tree.get(state, "grad") is None:
            value, grad = jax.value_and_grad(objective)(params, **data)
        else:  # L-BFGS's line search has computed both already.
            value, grad = optax.value_and_grad_from_state(objective)(params, **data, state=state)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=objective, **data
        )
        return (optax.apply_updates(params, updates), state), value

    return record(step, (params, opt.init(params)), steps, data)


def report(name: str, curves: Mapping[str, Curve], figures: Path | None, *, gap: bool) -> None:
    """Prints where each optimizer ended. With `gap`, it plots the distance to the lowest value."""
    lowest = min(values.min() for _, values in curves.values())
    print(f"{'optimizer':<18}{'steps':>7}{'CPU s':>10}{'objective':>18}")
    for label, (times, values) in curves.items():
        print(f"{label:<18}{len(values) - 1:>7}{times[-1]:>10.2f}{values[-1]:>18.10g}")
    if figures is None:
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    by_step, by_time = figure.subplots(1, 2, sharey=True)
    for label, (times, values) in curves.items():
        heights = np.maximum(values / lowest - 1, 1e-12) if gap else values
        by_step.loglog(np.arange(1, len(values)), heights[1:], label=label)
        by_time.loglog(times[1:], heights[1:])
    by_step.set(xlabel="steps", ylabel="relative gap" if gap else "objective")
    by_time.set(xlabel="CPU seconds, without compiling")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figures.mkdir(parents=True, exist_ok=True)
    figure.savefig(figures / f"{name}.png", dpi=90)
