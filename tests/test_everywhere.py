"""Mistakes and odd containers meet the same response in every function. Nothing is compiled."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from calls import CALLS, FAMILIES, OF_OTHER_SHAPES, WITHOUT_M, D, M, N
from support import KEY, ROOT

import jaxsketch as js

A = np.random.default_rng(0).integers(-5, 6, size=(N, D))
b = A.sum(axis=1)
KEYED = CALLS | OF_OTHER_SHAPES


@pytest.mark.parametrize("name", KEYED)
def test_bad_keys(name):
    with pytest.raises(TypeError, match=r"jax\.random\.key\(3\)"):
        KEYED[name](3, A, b, M)
    with pytest.raises(TypeError, match="first argument"):
        KEYED[name](A, A, b, M)
    with pytest.raises(ValueError, match="vmap"):
        KEYED[name](jax.random.split(KEY), A, b, M)


@pytest.mark.parametrize(
    "impl", ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"]
)
def test_every_kind_of_key_draws_its_own_sketch(impl):
    first, again, other = (
        js.rademacher(jax.random.key(seed, impl=impl), 4, 16).todense() for seed in (0, 0, 1)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("name", sorted(CALLS.keys() - WITHOUT_M))
def test_bad_row_counts(name):
    with pytest.raises(TypeError, match="m must be an integer"):
        jax.eval_shape(lambda: CALLS[name](KEY, A, b, 100.0))
    with pytest.raises(TypeError, match="m must be static"):
        jax.eval_shape(lambda m: CALLS[name](KEY, A, b, m), M)
    with pytest.raises(ValueError, match="m must be at least"):
        jax.eval_shape(lambda: CALLS[name](KEY, A, b, 0))


@pytest.mark.parametrize("name", CALLS)
def test_containers_give_the_same_types(name):
    def types(A, b, m):
        return jax.tree.leaves(jax.eval_shape(lambda: CALLS[name](KEY, A, b, m)))

    expected = types(A.astype(float), b.astype(float), M)
    assert types(A.tolist(), b.tolist(), np.int32(M)) == expected
    assert types(pd.DataFrame(A), pd.Series(b), M) == expected


@pytest.mark.parametrize("name", sorted(CALLS.keys() - FAMILIES.keys() - {"streaming"}))
def test_a_matrix_without_rows_gives_an_empty_result_or_names_the_cause(name):
    def call():
        return jax.eval_shape(lambda: CALLS[name](KEY, A[:0], b[:0], M))

    if name == "approximate_leverage_scores":
        assert call().shape == (0,)
        return
    with pytest.raises(ValueError, match=r"at least one row|n > 0"):
        call()


@pytest.mark.parametrize("name", KEYED)
def test_portable_path_lowers_for_accelerators(name):
    with jax.enable_x64(False), js.use_kernels("portable"):
        function = jax.jit(lambda key, A, b: jax.tree.leaves(KEYED[name](key, A, b, M)))
        export = jax.export.export(function, platforms=["cuda", "tpu"])
        module = export(KEY, np.float32(A), np.float32(b)).mlir_module()
    assert "@jaxsketch" not in module and "@lapack" not in module


def test_no_pytree_can_be_mistaken_for_another():
    # jit's cache takes two classes from register_dataclass for equal: see _core/pytree.py.
    assert jax.tree.structure(js.gaussian(KEY, 2, 3)) != jax.tree.structure(
        js.rademacher(KEY, 2, 3)
    )
    sources = {path.name: path.read_text() for path in ROOT.glob("jaxsketch/**/*.py")}
    assert [name for name, text in sources.items() if "register_dataclass" in text] == ["pytree.py"]
    assert not [name for name, text in sources.items() if "jax._src" in text]


def test_imports_point_down():
    order = ["_core", "kernels", "linalg", "operators", "sketches", "solvers"]

    def layer(name):
        return order.index(name) if name in order else len(order)

    for path in ROOT.glob("jaxsketch/**/*.py"):
        own = path.relative_to(ROOT / "jaxsketch").with_suffix("").parts[0]
        for used in re.findall(r"^\s*from jaxsketch\.(\w+)", path.read_text(), re.M):
            assert own in ("__init__", "_released", used) or layer(used) < layer(own), path


@pytest.mark.parametrize("name", ["sketched_lstsq", "lstsq", "sketched_lasso", "sketched_newton"])
def test_lapack_never_gets_a_batch(name):
    # Concurrent batched calls can deadlock: see jaxsketch/kernels/lapack.py.
    batched = jax.jit(jax.vmap(lambda key: CALLS[name](key, A, b, 400)))
    module = batched.lower(jax.random.split(KEY, 3)).as_text()
    assert set(re.findall(r'@lapack.*num_batch_dims = "(\d)"', module)) == {"0"}
