"""One call of each sampler and application, as a function of some signals."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxjd import (
    bayes,
    block_diagonalize,
    jackknife,
    jacobi,
    kernels,
    mcmc,
    metrics,
    random,
    separation,
    stats,
    subspace,
)
from jaxjd.numpyro import Bingham, UniformStiefel, VonMisesFisher

KEY = jax.random.key(0)
SIGNALS = np.random.default_rng(0).normal(size=(200, 5)).astype("f4")
BASIS, OPTIONS = np.eye(5)[:, :2], {"concentration": 1, "noise_variance": 1}


def step(kernel, start):
    return kernel.step(KEY, kernel.init(start))


def covariances(x):
    return separation.block_covariances(x, 4)


def fitted_score(law, moments, x):
    points = x / jnp.linalg.norm(x, axis=-1, keepdims=True)
    fitted = law.fit(points, x[:, 0] ** 2)
    return law.logpdf(points, fitted).sum() + law.log_normalizer(fitted) + moments(fitted).sum()


USES = {
    "stats.bingham": jax.grad(lambda x: fitted_score(stats.bingham, stats.bingham.scatter, x)),
    "stats.von_mises_fisher": jax.grad(
        lambda x: fitted_score(stats.von_mises_fisher, stats.von_mises_fisher.mean, x)
    ),
    "numpyro": lambda x: [
        law.log_prob(law.sample(KEY, (3,)))
        for law in (Bingham(x[:5] + x[:5].T), VonMisesFisher(x[0]), UniformStiefel(5, 2))
    ],
    "bingham": lambda x: (
        random.bingham(KEY, x[:5] + x[:5].T, 3),
        random.von_mises_fisher(KEY, x[0]),
    ),
    "inverse_wishart": lambda x: random.inverse_wishart(
        KEY, random.truncated_gamma(KEY, 9, 1, 5, 9), jnp.diag(x[0] ** 2)
    ),
    "vector_bmf": lambda x: step(mcmc.vector_bmf(jnp.diag(x[0])), BASIS[:, 0]),
    "matrix_bmf": lambda x: step(mcmc.matrix_bmf(jnp.diag(x[0]), C=x[:5]), np.eye(5)),
    "update_matrix_bmf": lambda x: (
        mcmc.update_matrix_bmf(KEY, BASIS, jnp.diag(x[0]), x[1, :2], x[:5, :2]),
        mcmc.update_matrix_bmf(KEY, BASIS, C=x[:5, :2]),
    ),
    "grid": lambda x: step(mcmc.matrix_bmf(jnp.diag(x[0]), scheme="grid"), BASIS),
    "slice": lambda x: step(
        mcmc.joint_diagonalization(x.reshape(-1, 5, 5), scheme="slice"), np.eye(5)
    ),
    "source_separation": lambda x: step(
        mcmc.source_separation(x, bayes.separation_prior(x, 2, conjugate=False)), {}
    ),
    "diagonalize": lambda x: bayes.diagonalize(KEY, x.reshape(-1, 5, 5), n_components=2),
    "select_n_components": lambda x: bayes.select_n_components(KEY, x.reshape(-1, 5, 5)),
    "linear": lambda x: bayes.subspace(KEY, x, BASIS, prior="vmf", **OPTIONS),
    "covariance": lambda x: bayes.subspace(KEY, x, BASIS, model="covariance", **OPTIONS),
    "separate": lambda x: (bayes.separate(KEY, x, 2), bayes.separate_map(x, 2)),
    "mmsd": jax.grad(lambda x: subspace.mmsd(x, BASIS, **OPTIONS).sum()),
    "sobi": jax.grad(lambda x: separation.sobi(x, n_components=3).sources[0, 0]),
    "adaptive": lambda x: separation.adaptive(x, init=x[:5], order="init"),
    "jade": separation.jade,
    "nonstationary": separation.nonstationary,
    "spectral": lambda x: separation.spectral(x, window=16),
    "bootstrap": lambda x: separation.bootstrap(KEY, x, num_draws=3, lags=2),
    "jackknife": lambda x: jackknife(x[:9].reshape(5, 3, 3), jacobi, weights=1 + x[0] ** 2),
    "blocks": lambda x: block_diagonalize(covariances(x), n_samples=50),
    "blocks of given sizes": jax.grad(
        lambda x: block_diagonalize(covariances(x), sizes=(2, 3), orthogonal=True).mixing[0, 0]
    ),
    "common_components": lambda x: bayes.common_components(KEY, covariances(x), 50),
    "csp": lambda x: separation.csp(x.reshape(4, 5, 50), [0, 1, 0, 1], shrinkage=0.1),
    "select_n_sources": lambda x: separation.select_n_sources(KEY, x, lags=2, num_draws=4),
    "shared": lambda x: separation.shared([x[:, :2], x[:, 2:]], 2),
    "convolutive": jax.grad(
        lambda x: separation.convolutive(x, n_sources=2, window=16).sources[0, 0]
    ),
    "cpc": lambda x: separation.cpc(x, np.arange(200) % 2, test="robust"),
    "kernels": lambda x: (
        kernels.jadoc_update(np.eye(5), kernels.jadoc_factors(covariances(x))),
        kernels.pham_sweep(np.eye(5), covariances(x), weights=x[0, :4] ** 2),
    ),
    "metrics": lambda x: metrics.logdet_loss(covariances(x), x[:5]),
}
