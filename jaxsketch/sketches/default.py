"""The family that `sketch=None` stands for."""

from typing import Any

from jaxsketch.sketches.family import Family
from jaxsketch.sketches.srht import mixed_srht
from jaxsketch.sketches.tensor import tensor_srht


def family_for(A: Any, sketch: Family | None) -> Family:
    """`sketch`, or the default family for this kind of matrix."""
    if sketch is not None:
        return sketch
    return tensor_srht if getattr(A, "_sizes", ()) else mixed_srht
