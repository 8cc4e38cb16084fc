"""Operations that take NumPy's arrays or JAX's, so that every formula is written once.

JAX compiles anew for each length of a recording. So an eager call on a CPU computes in NumPy, in
double precision, and leaves only the joint diagonalization to the solvers. Traced arrays, and those
on accelerators or on several devices, are computed in JAX.

A public function decides that once, with `placed`. From there on the type of an array says where it
is computed: a formula takes its `namespace`, and the functions here dispatch on it.
"""

from jaxjd._arrays.dispatch import (
    constant_scale,
    may_hold,
    namespace,
    on_host,
    reciprocal,
    special_functions,
    stop_gradient,
    widen,
)
from jaxjd._arrays.linalg import (
    facing,
    gram_schmidt,
    inner_products,
    inverse_cholesky,
    leading_bases,
    leading_basis,
    running_sums,
    spectrum_of,
)
from jaxjd._arrays.loops import (
    cache_groups,
    either,
    fold,
    for_each,
    map_items,
    repeat_while,
    settle,
    slice_rows,
    sum_groups,
)
from jaxjd._arrays.placement import belongs_on_host, call_solver, deliver, placed
from jaxjd._arrays.quasi_newton import Secants

__all__ = [
    "Secants",
    "belongs_on_host",
    "cache_groups",
    "call_solver",
    "constant_scale",
    "deliver",
    "either",
    "facing",
    "fold",
    "for_each",
    "gram_schmidt",
    "inner_products",
    "inverse_cholesky",
    "leading_bases",
    "leading_basis",
    "map_items",
    "may_hold",
    "namespace",
    "on_host",
    "placed",
    "reciprocal",
    "repeat_while",
    "running_sums",
    "settle",
    "slice_rows",
    "special_functions",
    "spectrum_of",
    "stop_gradient",
    "sum_groups",
    "widen",
]
