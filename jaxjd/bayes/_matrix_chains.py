"""The chains of Zhong and Girolami's sampler, and what is made of their draws."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._arrays import belongs_on_host, namespace
from jaxjd._numerics.linalg import asymmetry_level, gram_schmidt, hermitian_part
from jaxjd._parallel.batch_axes import over_batch
from jaxjd.bayes._alignment import align, matched_to
from jaxjd.bayes._diagnostics import diagnostic_fields
from jaxjd.bayes._matrix_fit import Fit
from jaxjd.bayes._matrix_modes import Survey, best_position, highest_mode
from jaxjd.bayes._modes import Jumps, report
from jaxjd.bayes._posterior import Posterior, average, best_draw
from jaxjd.bayes._sampler import Position, Run, compiled
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._joint_diagonalization import DiagonalizationTarget, noisy_entries
from jaxjd.mcmc._uniform_pool import UniformPool

#: How far each axis of a start is from the mode, in radians. That is outside most posteriors, so
#: that R-hat sees a warm-up that is too short, and yet far from the 45° where another mode may lie.
_START_ANGLE = 0.2


class Problem(NamedTuple):
    """A `target` whose positions are free of units, their `unit`, and the modelled `matrices`."""

    target: DiagonalizationTarget
    unit: Array
    matrices: Array

    @staticmethod
    def of(symmetric: bool, given: tuple[Array, Any]) -> "Problem":
        """Model only the symmetric part of a matrix that has no other, or of all if `symmetric`.

        A model that expected noise in a part that has none would explain that by a noise variance
        of zero, and so by axes that fit the matrix exactly.
        """
        matrices, prior = given
        target, size = DiagonalizationTarget.of(matrices, prior, symmetric), matrices.shape[-1]
        # Only rounding counts as none. The looser level of single precision could be the noise.
        rounding = asymmetry_level(np.float64) ** 2 * jnp.sum(target.matrices**2, (1, 2))
        halved = target.skew <= rounding
        free = target._replace(
            skew=jnp.where(halved, 0, target.skew),
            num_entries=jnp.where(halved, noisy_entries(size, True), target.num_entries),
            unit=jnp.ones_like(target.unit),
        )
        modelled = jnp.where(halved[:, None, None], hermitian_part(matrices), matrices)
        return Problem(free, target.unit, modelled)


def _problems(symmetric: bool, matrices: Array, prior: Any) -> Problem:
    axes = 3, jax.tree.map(np.ndim, prior)
    return over_batch(functools.partial(Problem.of, symmetric), (matrices, prior), axes)


def prepare_each(matrices: Any, prior: Any, symmetric: bool) -> tuple[Problem, Any]:
    """Return the `Problem` of each set of a batch, and its own axes."""
    problems = compiled(_problems, belongs_on_host(matrices), 0)(bool(symmetric), matrices, prior)
    return problems, jax.tree.map(lambda array: array.ndim - problems.unit.ndim, problems)


class _Jumping(NamedTuple):
    """A `Target`: the step of the `model`, and then a jump.

    In a jump, the logarithm of each prior variance keeps its standard score in the `survey`. That
    has a Jacobian. The noise variances and the eigenvalues keep their quantiles, and have no say.
    """

    model: DiagonalizationTarget
    jumps: Jumps
    survey: Survey

    def logdensity(self, position: Position) -> Array:
        return self.model.logdensity(position)

    def move(self, pool: UniformPool, position: Position, scheme: Scheme) -> tuple[Position, Array]:
        position, num_capped = self.model.move(pool, position, scheme)
        own, rows = self.jumps.copies(position["diagonalizer"])
        _, centres, widths = self.survey
        scores = (jnp.log(position["prior_variance"]) - centres[own]) / widths[own]
        spreads = jnp.exp(centres + widths * scores)
        fit, shrinkages = Fit.of(self.model, rows), 1 / (1 + 1 / spreads[..., None])
        scales, means = fit.noise_scale(spreads), shrinkages * fit.values
        factors = scales / scales[own]
        stretches = jnp.sqrt(factors[..., None] * shrinkages / shrinkages[own])
        copies = {
            "diagonalizer": rows,
            "diagonals": means + stretches * (position["diagonals"] - means[own]),
            "noise_variance": factors * position["noise_variance"],
            "prior_variance": spreads,
        }
        gains = jnp.sum(fit.marginal(spreads) + jnp.log(widths), 1)
        return self.jumps.choose(pool, position, own, copies, gains), num_capped


class Settings(NamedTuple):
    """How the axes are updated, and whether there are modes to jump between."""

    scheme: Scheme
    jumps: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MatrixChains:
    """The `Model`."""

    problem: Problem
    survey: Survey
    jumps: Jumps | None
    scheme: Scheme = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, settings: Settings, given: tuple[Problem, Survey], shared: None) -> "MatrixChains":
        jumps = Jumps.between(given[1].modes) if settings.jumps else None
        return cls(*given, jumps, settings.scheme)

    @property
    def target(self) -> DiagonalizationTarget | _Jumping:
        model = self.problem.target
        return model if self.jumps is None else _Jumping(model, self.jumps, self.survey)

    @property
    def _in_units(self) -> DiagonalizationTarget:
        return self.problem.target._replace(unit=self.problem.unit)

    def start(self, key: Array) -> Position:
        """Start near the heaviest mode, but not on it.

        The density of symmetric matrices has narrow peaks of little mass, where one of them is
        fitted exactly, and a chain that began on one would be slow to leave.
        """
        mode = self.survey.modes.rows[0].T
        noise = jax.random.normal(key, mode.shape, mode.dtype) / len(mode) ** 0.5
        # How well a sweep mixes an entry depends on the order of the rows, so that is random.
        columns = gram_schmidt(mode + _START_ANGLE * noise)[:, jnp.argsort(noise[0])]
        return self.problem.target.position_at(columns.T)  # type: ignore[no-any-return]

    def resume(self, earlier: Position) -> Position:
        return self._in_units.from_data_units(earlier)

    def record(self, key: Array, position: Position) -> tuple[Position, Array]:
        return position, self.target.logdensity(position)

    def summarize(self, run: Run) -> Posterior:
        (draws, logdensity), target, modes = run.records, self._in_units, self.survey.modes
        xp = namespace(logdensity)
        rows = xp.where(xp.isnan(logdensity[0, 0]), np.nan, draws["diagonalizer"])
        best = best_draw(rows, logdensity)
        rows, diagonals, mean_rows = align(rows, draws["diagonals"], best)
        draws = draws | {"diagonalizer": rows, "diagonals": diagonals}
        peak = matched_to(highest_mode(target, xp.stack([best, modes.rows[0]])), mean_rows)
        with np.errstate(over="ignore", under="ignore"):
            parts = draws, average(draws), best_position(target, peak)
            in_units, mean, mode = map(target.to_data_units, parts)
        constants = {"num_entries": target.num_entries, "unit": target.unit}
        return Posterior(
            draws=in_units,
            mean=mean | {"diagonalizer": mean_rows},
            map=mode,
            logdensity=logdensity,
            num_capped=run.num_capped,
            aligned={},
            model="matrices",
            observed={"matrices": self.problem.matrices, **constants, **target.prior._asdict()},
            _modes=report(modes, rows, mean_rows),
            **diagnostic_fields(draws),
        )
