"""What a solve and its derivative both need of a problem: its checks, units and subspace."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.eigenspace import Spectrum
from jaxjd._numerics.linalg import hermitian_part
from jaxjd._numerics.units import are_weights, in_unit, shares_of, units_of
from jaxjd._solution import Status
from jaxjd._solvers.contracts import Findings, Method, Problem
from jaxjd._solvers.pipeline.entry_scan import scan_entries


class Given(NamedTuple):
    """The inputs on which a solution depends, or their changes, where None stands for no change."""

    matrices: Any = None
    weights: Any = None
    regularization: Any = None


class Setting(NamedTuple):
    """What is known of a problem before the search. `passed` holds the checks, in their order."""

    scale: Array
    units: Array
    problem: Problem
    subspace: Spectrum | None
    basis: Array | None
    findings: Findings
    passed: dict[Status, Array]


def normalize(method: Method, inputs: Given, units: Array) -> Problem:
    """Return the problem with its matrices in their `units`."""
    given = in_unit(inputs.matrices, units[:, None, None])
    matrices = hermitian_part(given) if method.kind.hermitian else given
    return Problem(matrices, shares_of(inputs.weights), inputs.regularization, given)


def examine(method: Method, inputs: Given) -> Setting:
    """Check and scale one problem, and find its leading subspace."""
    kind, shares = method.kind, shares_of(inputs.weights)
    scan, limits = scan_entries(inputs.matrices, kind.hermitian), jnp.finfo(shares.dtype)
    scale, units = units_of(scan.largest, shares)
    used, problem = (shares > 0) & (scan.largest > 0), normalize(method, inputs, units)
    subspace, basis = None, None
    if method.n_components < problem.matrices.shape[-1]:
        subspace = kind.subspace_spectrum(problem, method.n_components)
        basis = subspace.vectors[:, : method.n_components]
    findings = kind.examine(problem, basis)
    passed = {
        Status.NOT_FINITE: jnp.all(jnp.isfinite(scan.largest)),
        Status.BAD_WEIGHTS: are_weights(inputs.weights, shares),
        Status.OUT_OF_RANGE: jnp.all(~used | (scan.largest / scale >= limits.tiny / limits.eps)),
        Status.NOT_SYMMETRIC: jnp.all(scan.hermitian | (problem.weights == 0)),
        Status.NOT_DEFINITE: jnp.all(findings.usable | (problem.weights == 0)),
    }
    return Setting(scale, units, problem, subspace, basis, findings, passed)
