"""What a release promises: the public names with their signatures, and what each key draws.

A change to `data/interface.txt` may only add. `data/draws.json` may only gain families.
"""

import dataclasses
import enum
import importlib
import inspect
import json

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
}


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


def fingerprint(name):
    """S x for a fixed x, in which every entry of S takes part."""
    t = np.arange(2100.0)
    A = np.stack([np.cos(t), 1 / (1 + t)], axis=1)
    return quick_jit(lambda key: DRAWS[name](key, 10, A) @ np.sin(t * t))(KEY)


def test_public_names_and_signatures():
    pytest.importorskip("lineax")
    assert list(interface()) == (ROOT / "tests/data/interface.txt").read_text().splitlines()


def test_nothing_else_is_exported():
    for module in (js, js.montecarlo, js.streaming):
        public = {n for n, v in vars(module).items() if n[0] != "_" and not inspect.ismodule(v)}
        assert public <= set(module.__all__)


@pytest.mark.parametrize("name", DRAWS)
def test_what_a_key_draws(name):
    released = json.loads((ROOT / "tests/data/draws.json").read_text())[name]
    np.testing.assert_allclose(fingerprint(name), released, rtol=0, atol=1e-8)


def test_draws_ignore_the_settings_of_jax_random():
    expected = js.mixed_srht(KEY, 4, 9).todense()
    with jax.threefry_partitionable(False):
        np.testing.assert_array_equal(js.mixed_srht(KEY, 4, 9).todense(), expected)
