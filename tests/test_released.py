"""What a release promises: the public signatures, what each key draws, and what users pickled.

A change to `data/interface.txt` may only add. `data/draws.json` may only gain families, and
the pickles in `data/` never change: a class that moves or changes its fields needs a migration.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import pickle

import jax
import numpy as np
import pytest
from calls import FAMILIES
from quick import quick_jit
from support import KEY, ROOT

import jaxsketch as js

MODULES = ["", ".montecarlo", ".montecarlo.instances", ".streaming", ".lineax"]
DRAWS = FAMILIES | {
    "srht without replacement": lambda key, m, A: js.srht(key, m, A, replace=False),
    "tensor_srht": lambda key, m, A: js.tensor_srht(key, m, (3, 700)),
    "tensor_srct": lambda key, m, A: js.tensor_srct(key, m, (3, 700)),
}
t = np.arange(2100.0)
# Every entry of a sketch takes part in its product with x.
A, x = np.stack([np.cos(t), 1 / (1 + t)], axis=1), np.sin(t * t)


def signature(function):
    def bare(parameter):
        default = parameter.default
        if callable(default) and default is not parameter.empty:
            default = default.__name__
        return parameter.replace(annotation=parameter.empty, default=default)

    return str(inspect.Signature(map(bare, inspect.signature(function).parameters.values())))


def describe(name, value):
    if inspect.isfunction(value):
        yield name + signature(value)
    elif inspect.isclass(value) and issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value):
        yield name
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        members = {field.name: None for field in fields}
        for owner in reversed(value.__mro__):
            if owner.__module__.startswith("jaxsketch"):
                members |= dict.fromkeys(inspect.get_annotations(owner)) | dict(vars(owner))
        for key, member in members.items():
            if not key.startswith(("_", "tree_")):
                yield f"{name}.{key}" + (signature(member) if inspect.isfunction(member) else "")
    else:
        yield name


def interface():
    for suffix in MODULES:
        module = importlib.import_module("jaxsketch" + suffix)
        for name in sorted(module.__all__):
            yield from describe(f"js{suffix}.{name}", getattr(module, name))


def draw(name, key):
    return DRAWS[name](key, 10, A)


def fingerprint(name):
    return quick_jit(lambda key: draw(name, key) @ x)(KEY)


def released(name):
    return json.loads((ROOT / "tests/data/draws.json").read_text())[name]


def pickled():
    """Each of DRAWS, a chain and a stream of the first 1,000 rows, with NumPy arrays as leaves."""
    return pickle.loads((ROOT / "tests/data/pickled_v1.pkl").read_bytes())


def test_public_names_and_signatures():
    pytest.importorskip("lineax")
    assert list(interface()) == (ROOT / "tests/data/interface.txt").read_text().splitlines()


def test_nothing_else_is_exported():
    for module in (js, js.montecarlo, js.streaming):
        public = {n for n, v in vars(module).items() if n[0] != "_" and not inspect.ismodule(v)}
        assert public <= set(module.__all__)


@pytest.mark.parametrize("name", DRAWS)
def test_what_a_key_draws(name):
    np.testing.assert_allclose(fingerprint(name), released(name), rtol=0, atol=1e-8)


def test_pickled_sketches_are_the_same_matrices():
    sketches = pickled()["sketches"]
    products = quick_jit(lambda sketches: {name: S @ x for name, S in sketches.items()})(sketches)
    expected = {name: released(name) for name in sketches if name != "chain"}
    expected["chain"] = (np.asarray(js.gaussian(KEY, 10, 3).todense()).T @ released("srht")).ravel()
    assert len(products) == 19
    for name, product in products.items():
        np.testing.assert_allclose(product, expected[name], rtol=0, atol=1e-8, err_msg=name)


def test_a_pickled_stream_carries_on():
    state = js.streaming.update(pickled()["stream"], A[1000:], x[1000:])
    np.testing.assert_allclose(state.Sb, released("mixed_srht"), rtol=0, atol=1e-8)
    assert state.rows == len(x)


def test_pickled_results_still_answer():
    stored = pickle.loads((ROOT / "tests/data/results_v1.pkl").read_bytes())
    for name, fit in stored["fits"].items():
        bound, before = fit.prediction_bound([1.0, -2.0]), stored["bounds"][name]
        assert fit.ok and isinstance(jax.tree.map(np.copy, fit), js.Solution)
        # The quantile in a sketch's bound has been corrected since.
        np.testing.assert_allclose(bound, before, rtol=0.3 if name == "sketched" else 1e-12)
    kinds = {"estimate": js.Estimate, "svd": js.TruncatedSVD, "classification": js.Classification}
    assert all(type(stored[name]) is kind for name, kind in kinds.items())
    assert stored["status"] is js.Status.RANK_LOST and stored["function"].func is js.sketched_lasso
    solved = stored["preconditioner"].solve(x[:24])
    np.testing.assert_allclose(solved.x, np.linalg.lstsq(A[:24], x[:24])[0], rtol=1e-12)


def test_draws_ignore_the_settings_of_jax_random():
    expected = js.mixed_srht(KEY, 4, 9).todense()
    with jax.threefry_partitionable(False):
        np.testing.assert_array_equal(js.mixed_srht(KEY, 4, 9).todense(), expected)
