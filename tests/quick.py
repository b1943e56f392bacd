"""A `jax.jit` for tests on tiny arrays, whose time goes into optimisations that they lack."""

import functools

import jax

_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@functools.cache
def _is_known(option):
    try:
        jax.jit(lambda: 0).lower().compile({option: _OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_jit(function):
    """Compiles about five times faster. It cannot be called under another transformation."""
    options = {option: value for option, value in _OPTIONS.items() if _is_known(option)}
    return jax.jit(function, compiler_options=options)
