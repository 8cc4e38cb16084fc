"""The data generators of the papers.

Each takes a key first, and draws in JAX's default float type unless `dtype` says otherwise.
"""

from jaxjd.simulate._matrices import SimulatedSet, common_eigenvectors, mixed, rotated

__all__ = ["SimulatedSet", "common_eigenvectors", "mixed", "rotated"]
