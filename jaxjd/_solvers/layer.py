"""A solve as a differentiable function, on the engine or in JAX.

The derivative is that of the implicit function theorem, at the solution that either one found.
"""

import functools
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxjd._solution import Solution
from jaxjd._solvers import solve_primitive, tangent_primitive
from jaxjd._solvers.contracts import Inputs, Method
from jaxjd._solvers.pipeline.many_starts import best_of_starts
from jaxjd._solvers.pipeline.setting import Given
from jaxjd._solvers.pipeline.tangents import Point


def solve_forward(
    method: Method, on_engine: bool, inputs: Inputs, narrow: bool = False
) -> Solution:
    """Solve without a derivative, and round the result to single precision if `narrow`."""
    # The batch of starts is the same program, whatever their number.
    one = method._replace(n_starts=1)
    from_one = functools.partial(solve_primitive.solve_from_one_start, one, on_engine, narrow)
    return from_one(inputs)[0] if method.n_starts == 1 else best_of_starts(from_one, method, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(method: Method, on_engine: bool, inputs: Inputs) -> Solution:
    """Solve a batch of problems. `on_engine` allows the engine, for a method that it serves."""
    return solve_forward(method, on_engine, inputs)


def _solve_jvp(
    method: Method, on_engine: bool, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> Any:
    # A derivative holds only at a stationary point, so this call takes no shortcuts.
    method, inputs = method.in_full(), primals[0]
    solution = solve(method, on_engine, inputs)
    zeros = jax.tree.map(lambda field: zero_from_primal(field, True), solution)
    changes = {name: getattr(tangents[0], name) for name in Given._fields}
    changes = {name: one for name, one in changes.items() if not isinstance(one, SymbolicZero)}
    if not changes:
        return solution, zeros
    point = Point.of(method, inputs, solution)
    fields = tangent_primitive.tangents(method, on_engine, point, Given(**changes))
    return solution, Solution(*fields, zeros.num_steps, zeros.status)


solve.defjvp(_solve_jvp, symbolic_zeros=True)
