"""The names that docstring examples use without importing them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsketch as js


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(functools=functools, jax=jax, jnp=jnp, js=js, np=np, optax=optax)
