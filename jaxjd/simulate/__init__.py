"""The data generators of the papers.

Each takes a key first. Precision follows the arrays that it is given, or else `dtype`, which
is JAX's default float type unless stated.
"""

from jaxjd.simulate._matrices import SimulatedSet, common_eigenvectors, mixed, rotated
from jaxjd.simulate._subspaces import (
    SimulatedImage,
    bilinear_image,
    generalized_bilinear,
    snapshots,
)

__all__ = [
    "SimulatedImage",
    "SimulatedSet",
    "bilinear_image",
    "common_eigenvectors",
    "generalized_bilinear",
    "mixed",
    "rotated",
    "snapshots",
]
