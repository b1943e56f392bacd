"""Linear primitives, each in plain JAX and, where it pays, in C++."""
