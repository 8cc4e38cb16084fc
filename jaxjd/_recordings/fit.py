"""The fit of a blind method: whiten, build a set of matrices, and diagonalize it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxjd._arguments.arrays import AnyArray, first_index, subscript
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import (
    call_solver,
    constant_scale,
    for_each,
    namespace,
    on_host,
    reciprocal,
    stop_gradient,
)
from jaxjd._numerics.linalg import first_largest
from jaxjd._numerics.no_derivative import refusing_derivative
from jaxjd._recordings.adaptive.refinement import refine
from jaxjd._recordings.alignment import follow
from jaxjd._recordings.contrasts import Cells, Contrast
from jaxjd._recordings.recording import Recording
from jaxjd._recordings.signals import Signals
from jaxjd._recordings.warm_start import WarmStart
from jaxjd._recordings.whitening import (
    MAPS_AXES,
    Maps,
    Reduction,
    report_channels,
    whiten_recording,
)
from jaxjd._solution import ConvergenceWarning, Solution, Status
from jaxjd._solvers.api import default_method, diagonalize
from jaxjd._solvers.call import read_matrices, run
from jaxjd._solvers.stopping_rule import default_tol

#: Up to this many components, a solve to the solver's own default takes about a second at most.
_MOST_CHEAP_COMPONENTS = 64
#: Sources that the data tell apart need fewer steps than this. Until then a small error may mean
#: only that the solve is passing a saddle.
_EXACT_STEPS = 100
#: The solver divides `tol` by a tenth of its steps, so a long solve ends at a few percent.
_SHARE_OF_SAMPLING_ERROR = 0.5


class Fit(NamedTuple):
    """The filters and patterns of a blind method, with its whitening and the solution after it."""

    unmixing: AnyArray
    mixing: AnyArray
    maps: Maps
    solution: Solution


def _loadings(mixing: AnyArray, dewhitener: AnyArray) -> AnyArray:
    """Return patterns (N, M) in standard deviations of each channel, as constants."""
    mixing, dewhitener = stop_gradient((mixing, dewhitener))
    units = constant_scale(dewhitener, -1)
    return mixing / units * reciprocal((abs(dewhitener / units) ** 2).sum(-1, keepdims=True) ** 0.5)


def arrange(
    maps: Maps, rows: AnyArray, columns: AnyArray, order: AnyArray = None
) -> tuple[AnyArray, AnyArray]:
    """Return the unmixing and the mixing for filters and patterns of the whitened signals.

    The components are put in `order`, by default that of the variance that they explain.
    """
    xp = namespace(rows)
    mixing = maps.dewhitener @ columns
    strengths = abs(_loadings(mixing, maps.dewhitener))
    if order is None:
        order = xp.argsort(-(strengths**2).sum(0), stable=True)
    strongest = xp.take_along_axis(mixing, first_largest(strengths, 0), 0)
    strongest = strongest / constant_scale(strongest, 0)
    phases = strongest * reciprocal(abs(strongest))
    return (phases.T * rows @ maps.whitener)[order], (mixing * phases.conj())[:, order]


def _prepare(choices: tuple[Contrast, Reduction], recording: Recording) -> tuple[Any, ...]:
    """Return the whitening, the matrices to diagonalize, and the number of samples."""
    contrast, reduction = choices
    maps = whiten_recording(reduction, recording)
    matrices, turn = contrast.matrices(recording.through(maps.whitener))
    if turn is not None:
        maps = maps._replace(
            whitener=turn @ maps.whitener, dewhitener=maps.dewhitener @ turn.conj().T
        )
    return maps, matrices, recording.count


def solve_set(contrast: Contrast, matrices: AnyArray, n_samples: int, **limits: Any) -> Solution:
    """Diagonalize the set of a recording. A large, slow solve stops below its sampling error.

    From there on its steps only rotate components of noise, which no data tell apart.
    """
    given = limits.get("tol") is not None or limits.get("max_steps") is not None
    if given or matrices.shape[-1] <= _MOST_CHEAP_COMPONENTS:
        return call_solver(diagonalize, matrices, **contrast.solver, **limits)

    def solve(matrices: AnyArray) -> Solution:
        stack, size = read_matrices(matrices, None)
        method, exact = default_method(stack, size, **contrast.solver), default_tol(stack.dtype)
        iteration = method.iteration.stopping(early_steps=_EXACT_STEPS, early_tol=exact)
        choices = "sorted", limits.get("n_starts", 1), limits.get("progress", False)
        tol = _SHARE_OF_SAMPLING_ERROR / n_samples**0.5
        options = None, limits.get("init"), tol, None
        return run(method._replace(iteration=iteration), stack, *choices, *options)  # type: ignore[arg-type]

    return call_solver(solve, matrices)


def _refine_member(_: None, recording: Recording, whitener: AnyArray, rows: AnyArray) -> Any:
    rows, num_steps, settled = refine(recording.through(whitener), rows)
    return rows, namespace(rows).linalg.inv(rows), num_steps, settled


def _refined(name: str, data: Signals | Recording, maps: Maps, solution: Solution) -> Solution:
    """Return the solution with the filters, patterns, steps and status of the second stage."""
    arguments = maps.whitener, solution.diagonalizer
    if isinstance(data, Recording) or on_host(data.array):
        found = data.each(_refine_member, None, *arguments, axes=(2, 2))
    else:
        lengths = data.lengths
        found = refusing_derivative(
            "adaptive has no derivative with refine=True, since the likelihood that it chooses "
            "for a source jumps; pass refine=False",
            lambda array, *own: Signals(array, lengths).each(
                _refine_member, None, *own, axes=(2, 2)
            ),
            data.array,
            *arguments,
        )
    rows, columns, num_steps, settled = found
    cut_short = solution.converged & ~settled
    if is_eager_call() and np.any(cut_short):
        warn_caller(
            f"the second stage did not settle for {subscript(name, first_index(cut_short))}; lower "
            "n_components, or pass refine=False",
            ConvergenceWarning,
        )
    return dataclasses.replace(
        solution,
        diagonalizer=rows,
        mixing=columns,
        num_steps=solution.num_steps + num_steps,
        status=namespace(rows).where(cut_short, Status.MAX_STEPS.value, solution.status),
    )


def _arrange(_: None, arguments: tuple[Maps, AnyArray, AnyArray, Any]) -> tuple[AnyArray, ...]:
    maps, rows, columns, leaders = arguments
    if leaders is None:
        return arrange(maps, rows, columns)
    return follow(rows @ maps.whitener, maps.dewhitener @ columns, leaders)[:2]


def fit(
    name: str,
    data: Signals | Recording,
    contrast: Contrast,
    reduction: Reduction,
    start: WarmStart,
    **limits: Any,
) -> Fit:
    """Separate the data that the user knows by this `name`. The `limits` are the solver's."""
    maps, matrices, counts = data.each(_prepare, (contrast, reduction))
    report_channels(name, maps, data.shape, "n_components")
    # Only the host knows of gaps, whose rows are no samples.
    n_samples = int(np.max(counts)) if on_host(counts) else data.shape[0]
    init = start.rows(maps.dewhitener, matrices.shape[-1], contrast.solver.get("orthogonal", False))
    solution = solve_set(contrast, matrices, n_samples, init=init, **limits)
    if isinstance(contrast, Cells) and contrast.refined:
        solution = _refined(name, data, maps, solution)
    leaders, leaders_axes = start.leaders
    arguments = maps, solution.diagonalizer, solution.mixing, leaders
    unmixing, mixing = for_each(_arrange, None, arguments, (MAPS_AXES, 2, 2, leaders_axes))
    return Fit(unmixing, mixing, maps, solution)
