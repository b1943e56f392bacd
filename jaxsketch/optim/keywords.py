"""Hands the keywords of `update` to the functions that name them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

USAGE = """The call is
    value, grad = jax.value_and_grad(objective)(params, X, y)
    updates, state = opt.update(
        grad, state, params, value=value, grad=grad, value_fn=objective, inputs=X, targets=y
    )
with objective(params, inputs, targets). Flax's TrainState.apply_gradients cannot pass keywords: \
call state.tx.update, or use nnx.Optimizer."""


def keywords_for(
    name: str, function: Callable[..., Any], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of `keywords` that `function(params, ...)` takes.

    The others are not an error: in a chain, every transformation receives every keyword.
    """
    signature = inspect.signature(function)
    after_params = list(signature.parameters.values())[1:]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    names = {p.name for p in after_params if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    taken = {key: value for key, value in keywords.items() if takes_any or key in names}
    try:
        signature.bind(None, **taken)
    except TypeError as error:
        raise TypeError(
            f"update cannot call {name} with the keywords {sorted(keywords)}: {error}. {USAGE}"
        ) from None
    return taken
