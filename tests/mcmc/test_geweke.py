"""Geweke's joint-distribution test of each Gibbs sampler, and of each with a planted fault."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxjd import mcmc
from jaxjd.mcmc import (
    _common_components,
    _joint_diagonalization,
    _rotations,
    _source_separation,
    _subspace,
)
from tests.monte_carlo import LIMIT, geweke, uniform_columns

pytestmark = pytest.mark.thorough

COUNT = 3000


def diagonalization(rank=2, count=3, **options):
    rng, size = np.random.default_rng(0), 3
    prior = mcmc.DiagonalizationPrior(3.0, 2.0, 3.0, 6.0)
    noise, spread = (scale / rng.gamma(3, size=(COUNT, count)) for scale in (2, 6))
    positions = {
        "diagonalizer": uniform_columns(rng, COUNT, size, rank).mT,
        "diagonals": np.sqrt(noise * spread)[..., None] * rng.normal(size=(COUNT, count, rank)),
        "noise_variance": noise,
        "prior_variance": spread,
    }

    def simulate(key, position):
        rows = position["diagonalizer"]
        errors = jnp.sqrt(position["noise_variance"])[:, None, None] * jax.random.normal(
            key, (count, size, size)
        )
        errors = (errors + errors.mT) / 2 if options.get("symmetric") else errors
        return (rows.T * position["diagonals"][:, None]) @ rows + errors

    def features(position, data):
        rows, values, noise, spread = (position[name] for name in positions)
        standard = values**2 / (noise * spread)[:, None]
        misfit = jnp.sum((data - (rows.T * values[:, None]) @ rows) ** 2, (1, 2)) / noise
        logs = jnp.log(jnp.stack([noise, spread]))
        return rows, rows**4, logs, logs**2, standard, jnp.tanh(values), misfit

    kernel_for = functools.partial(mcmc.joint_diagonalization, prior=prior, **options)
    return positions, simulate, kernel_for, features


def common_components():
    rng, count = np.random.default_rng(0), 6
    positions = {
        "diagonalizer": uniform_columns(rng, COUNT, 3, 3),
        "diagonals": 2 / rng.gamma(3, size=(COUNT, 2, 3)),
    }

    def simulate(key, position):
        normal = jax.random.normal(key, (2, count - 1, 3))
        samples = normal * jnp.sqrt(position["diagonals"][:, None]) @ position["diagonalizer"]
        return samples.mT @ samples / (count - 1)

    def features(position, data):
        rows, logs = position["diagonalizer"], jnp.log(position["diagonals"])
        return rows, rows**4, logs, logs**2, jnp.sum(rows @ data * rows, -1) / jnp.exp(logs)

    def kernel_for(data, **options):
        return mcmc.common_components(data, count, prior_shape=3, prior_scale=2, **options)

    return positions, simulate, kernel_for, features


def covariance_model(prior="bingham"):
    rng, basis, kappa = np.random.default_rng(0), np.eye(4)[:, :2], 1.5
    candidates = uniform_columns(rng, 40 * COUNT, 4, 2)
    overlaps = basis.T @ candidates
    closeness = np.sum(overlaps**2, (1, 2)) if prior == "bingham" else np.trace(overlaps, 0, 1, 2)
    bases = candidates[rng.random(len(candidates)) < np.exp(kappa * (closeness - 2))][:COUNT]
    positions = {"basis": bases, "gamma": rng.uniform(1 / 21, 1 / 1.5, (COUNT, 2))}

    def simulate(key, position):
        normal = jax.random.normal(key, (3, 6))
        return 0.5 * (
            normal[:, 4:] * jnp.sqrt(1 / position["gamma"] - 1) @ position["basis"].T
            + normal[:, :4]
        )

    def kernel_for(data, **options):
        options |= {"concentration": kappa, "noise_variance": 0.25, "snr_bounds": (0.5, 20)}
        return mcmc.subspace_covariance(data, basis, prior=prior, **options)

    def features(position, data):
        basis, gamma = position["basis"], position["gamma"]
        return basis, basis**2, gamma, gamma**2, gamma * jnp.sum((data @ basis) ** 2, 0)

    return positions, simulate, kernel_for, features


def separation(conjugate=True, n_sources=2):
    rng, count, size = np.random.default_rng(0), 4, 2
    width = n_sources + 1
    root = rng.normal(size=(width if conjugate else size * width,) * 2)
    covariance = 0.2 * (root @ root.T / len(root) + np.eye(len(root)))
    prior = mcmc.SeparationPrior(
        rng.normal(size=(size, n_sources)),
        rng.normal(size=size),
        7.0,
        np.array([[4, 1.0], [1, 3]]),
        8.0,
        3 * np.eye(n_sources) + 1,
        source_mean=rng.normal(size=(count, n_sources)),
        **{"column_covariance" if conjugate else "coefficient_covariance": covariance},
    )
    noise = stats.invwishart.rvs(7, prior.noise_scale, COUNT, random_state=rng)
    spread = stats.invwishart.rvs(8, prior.source_scale, COUNT, random_state=rng).reshape(
        COUNT, n_sources, n_sources
    )
    stacked = np.array([np.kron(one, covariance) for one in noise]) if conjugate else covariance
    change = (np.linalg.cholesky(stacked) @ rng.normal(size=(COUNT, size * width, 1))).reshape(
        COUNT, size, width
    )
    positions = {
        "mixing": prior.mixing + change[..., 1:],
        "offset": prior.offset + change[..., 0],
        "noise_covariance": noise,
        "source_covariance": spread,
        "sources": prior.source_mean
        + rng.normal(size=(COUNT, count, n_sources)) @ np.linalg.cholesky(spread).mT,
    }

    def simulate(key, position):
        errors = (
            jax.random.normal(key, (count, size))
            @ jnp.linalg.cholesky(position["noise_covariance"]).T
        )
        return position["offset"] + position["sources"] @ position["mixing"].T + errors

    def features(position, data):
        coefficients = jnp.append(position["mixing"], position["offset"])
        precisions = (
            jnp.linalg.inv(position[name]) for name in ("noise_covariance", "source_covariance")
        )
        sources = position["sources"]
        errors = data - position["offset"] - sources @ position["mixing"].T
        misfit = jnp.linalg.solve(position["noise_covariance"], errors.T @ errors)
        return (
            coefficients,
            jnp.outer(coefficients, coefficients),
            *precisions,
            sources,
            sources**2,
            misfit,
        )

    return positions, simulate, functools.partial(mcmc.source_separation, prior=prior), features


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (diagonalization, {}),
        (diagonalization, {"rank": 3, "count": 2}),
        (diagonalization, {"symmetric": True}),
        (diagonalization, {"scheme": "slice"}),
        (common_components, {}),
        (covariance_model, {}),
        (covariance_model, {"prior": "vmf"}),
        (separation, {}),
        (separation, {"conjugate": False, "n_sources": 3}),
    ],
)
def test_the_sampler_keeps_the_joint_distribution(model, options):
    assert geweke(*model(**options)) < LIMIT


@pytest.mark.parametrize(
    ("model", "module", "name", "spoil"),
    [
        (diagonalization, _joint_diagonalization, "gammas_from", lambda a, *rest: (a + 0.5, *rest)),
        (
            diagonalization,
            _rotations,
            "draw_angle",
            lambda noise, q, c: (noise, (q[0] / 2, q[1] / 2), c),
        ),
        (common_components, _common_components, "gammas_from", lambda a, *rest: (a + 0.5, *rest)),
        (covariance_model, _subspace, "propose_truncated_gamma", lambda a, *rest: (a - 0.5, *rest)),
        (
            separation,
            _source_separation,
            "_bartlett",
            lambda stream, df, size: (stream, df - 1, size),
        ),
    ],
)
def test_a_wrong_conditional_is_caught(model, module, name, spoil, monkeypatch):
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: right(*spoil(*arguments)))
    jax.clear_caches()
    try:
        assert geweke(*model()) > LIMIT
    finally:
        jax.clear_caches()
