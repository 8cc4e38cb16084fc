"""The chains of common principal components, and what is made of their draws."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._arrays import namespace, widen
from jaxjd._numerics.compensated import careful_congruence
from jaxjd._numerics.linalg import (
    gram_schmidt,
    hermitian_part,
    identity_like,
    magnitude,
    power_of_two,
)
from jaxjd.bayes._alignment import align, matched_to
from jaxjd.bayes._ascent import values_of
from jaxjd.bayes._diagnostics import diagnostic_fields
from jaxjd.bayes._joint_turns import MOST_AXES_BY_SWEEPS, JointlyTurned
from jaxjd.bayes._learned_prior import Hyperprior, Prior
from jaxjd.bayes._modes import Jumps, report
from jaxjd.bayes._posterior import Posterior, mean_of_draws
from jaxjd.bayes._sampler import Position, Run
from jaxjd.bayes._wishart_modes import Survey, WishartLandscape, resurvey
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._common_components import WishartModel
from jaxjd.mcmc._uniform_pool import UniformPool


class Settings(NamedTuple):
    """Whether the prior is learned, and whether there are modes to jump between."""

    learns: bool
    jumps: bool


class WishartTarget(NamedTuple):
    """The `Target`. With a `hyperprior`, a position also has its `"prior"`."""

    model: WishartModel
    hyperprior: Hyperprior | None
    jumps: Jumps | None

    def _given(self, position: Position) -> WishartModel:
        if self.hyperprior is None:
            return self.model
        prior = position["prior"]
        return self.model._replace(prior_shape=prior.shape, prior_scale=prior.scale)

    def logdensity(self, position: Position) -> Array:
        own = self._given(position).logdensity(position)
        return (
            own if self.hyperprior is None else own + self.hyperprior.logdensity(position["prior"])
        )

    def _jump(self, pool: UniformPool, jumps: Jumps, position: Position) -> Position:
        """Each eigenvalue keeps its ratio to its conditional scale, so only the axes have a say."""
        own, rows = jumps.copies(position["diagonalizer"])
        shapes, scales = jax.vmap(self._given(position).conditional)(rows)
        factors = scales / scales[own]
        copies = {"diagonalizer": rows, "diagonals": position["diagonals"] * factors}
        gains = -jnp.sum(shapes * jnp.log(factors), (1, 2))
        return jumps.choose(pool, position, own, copies, gains)  # type: ignore[no-any-return]

    def move(self, pool: UniformPool, position: Position, scheme: Scheme) -> tuple[Position, Array]:
        rows = position["diagonalizer"]
        if self.hyperprior is not None:
            prior = self.hyperprior.redraw(pool, position["prior"], self.model.variances(rows))
            position = position | {"prior": prior}
        model = self._given(position)
        kernel = model if len(rows) <= MOST_AXES_BY_SWEEPS else JointlyTurned(model)
        moved, num_capped = kernel.move(pool, position, scheme)
        position = position | moved
        if self.jumps is not None:
            position = self._jump(pool, self.jumps, position)
        return position, num_capped


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WishartChains:
    """The `Model`. Its `target` and its `survey` are in the `frame` of the heaviest mode.

    There the weak components keep their digits in single precision.
    """

    target: WishartTarget
    survey: Survey
    frame: Array
    unit: Array
    given: WishartModel
    scheme = Scheme()

    @classmethod
    def of(
        cls, settings: Settings, problem: tuple[WishartModel, Survey], shared: None
    ) -> "WishartChains":
        given, (modes, peak) = problem
        frame, unit = modes.rows[0], power_of_two(magnitude(given.matrices))
        modes = modes._replace(rows=modes.rows @ frame.T)
        target = WishartTarget(
            given._replace(
                matrices=hermitian_part(careful_congruence(frame, given.matrices / unit)),
                prior_scale=given.prior_scale / unit,
            ),
            Hyperprior.of(given.freedom, len(frame)) if settings.learns else None,
            Jumps.between(modes) if settings.jumps else None,
        )
        return cls(target, Survey(modes, peak @ frame.T), frame, unit, given)

    def _with_prior(self, position: Position) -> Position:
        if (hyperprior := self.target.hyperprior) is None:
            return position
        return position | {"prior": hyperprior.start(position["diagonals"])}

    def start(self, key: Array) -> Position:
        """Start about a standard deviation from the mode, so that R-hat can tell starts apart."""
        model, noise = self.target.model, jax.random.normal(key, self.frame.shape, self.frame.dtype)
        angles = (noise - noise.T) / jnp.sqrt(2 * JointlyTurned(model).masses())
        return self._with_prior(model.position_at(gram_schmidt(identity_like(angles) + angles)))

    def resume(self, earlier: Position) -> Position:
        rows, diagonals = earlier["diagonalizer"] @ self.frame.T, earlier["diagonals"] / self.unit
        return self._with_prior({"diagonalizer": rows, "diagonals": diagonals})

    def record(self, key: Array, position: Position) -> tuple[Array, Array, Array, Array | None]:
        prior: Prior | None = position.get("prior")
        rows, shape = position["diagonalizer"] @ self.frame, None if prior is None else prior.shape
        return rows, position["diagonals"], self.target.logdensity(position), shape

    def summarize(self, run: Run) -> Posterior:
        (rows, diagonals, logdensity, shapes), frame, found = run.records, self.frame, self.survey
        xp, (matrices, freedom, shape, scale) = namespace(rows), self.target.model
        landscape = WishartLandscape(widen(matrices), freedom[:, None] / 2, shape, scale, True)
        if shapes is not None:
            landscape = landscape._replace(shape=widen(xp.median(shapes)), scale=None)
            found = resurvey(landscape._replace(joint=False), found.modes)
        rows, diagonals, mean = align(rows, diagonals, frame)
        peak = matched_to(found.peak, mean @ frame.T)
        mode = {"diagonalizer": peak @ frame}
        mode["diagonals"] = landscape.eigenvalues(values_of(landscape, peak)) * self.unit
        modes = found.modes._replace(rows=found.modes.rows @ frame)
        return Posterior(
            draws={"diagonalizer": rows, "diagonals": diagonals * self.unit},
            mean={"diagonalizer": mean, "diagonals": mean_of_draws(diagonals) * self.unit},
            map=mode,
            logdensity=logdensity,
            num_capped=run.num_capped,
            aligned={},
            observed={"matrices": self.given.matrices, "n_samples": self.given.freedom + 1},
            _modes=report(modes, rows, mean),
            **diagnostic_fields({"diagonalizer": rows, "diagonals": diagonals}),
        )
