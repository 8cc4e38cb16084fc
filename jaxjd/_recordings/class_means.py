"""From the covariances of epochs to one for each class: shrinkage, and the Riemannian mean.

The covariances are those of whitened signals. `prior` is what the identity of the standardized
channels becomes there, so that shrinking toward it is shrinking before whitening.
"""

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import inverse_cholesky, namespace, settle, stop_gradient
from jaxjd._numerics.linalg import epsilon

#: The shrinkage where a class has one epoch, which says nothing about how much epochs differ.
_BLIND_SHRINKAGE = 0.1
_MOST_STEPS = 30


def shrink(covariances: AnyArray, prior: AnyArray, shrinkage: AnyArray) -> AnyArray:
    """Move each covariance toward the multiple of `prior` that has its power in the channels."""
    xp = namespace(covariances)
    powers = (covariances * xp.linalg.inv(prior)).sum((-2, -1), keepdims=True) / len(prior)
    return (1 - shrinkage) * covariances + shrinkage * powers * prior


def automatic_shrinkage(
    covariances: AnyArray, shares: AnyArray, sizes: AnyArray, prior: AnyArray
) -> AnyArray:
    """Return Ledoit and Wolf's intensity, with epochs rather than samples as independent draws.

    It is the variance of the class means over their squared distance from the target. Samples of
    filtered signals depend on each other, and counting them would give far too little. The
    `sizes` are the summed weights of the classes, but weights below 1 do not make epochs fewer.
    """
    xp = namespace(covariances)
    root = inverse_cholesky(prior)
    standard = root @ covariances @ root.T
    means = xp.tensordot(shares, standard, 1)
    sizes = xp.maximum(sizes, (shares > 0).sum(1).astype(shares.dtype))
    spreads = shares @ (standard**2).sum((1, 2)) - (means**2).sum((1, 2))
    distances = (means**2).sum((1, 2)) - xp.trace(means, axis1=1, axis2=2) ** 2 / len(prior)
    variance = (spreads / xp.maximum(sizes - 1, 1)).sum()
    intensity = xp.clip(variance / xp.maximum(distances.sum(), epsilon(prior.dtype)), 0, 1)
    return xp.where(sizes.min() > 1, intensity, _BLIND_SHRINKAGE)


def riemannian_means(covariances: AnyArray, shares: AnyArray) -> AnyArray:
    """Return the geometric mean of each class, on which a huge epoch acts only by its logarithm.

    This is Karcher's iteration with the step length of Bini and Iannazzo (2013).
    """
    xp = namespace(covariances)
    size = covariances.shape[-1]
    membership = (shares > 0).T.astype(shares.dtype)
    # An epoch with fewer samples than components is singular.
    floor = epsilon(covariances.dtype) ** 0.5 * xp.eye(size, dtype=shares.dtype)
    covariances = covariances + floor * xp.maximum(
        covariances.max((1, 2), keepdims=True) / size, 1e-3
    )

    def step(means: AnyArray) -> tuple[AnyArray, AnyArray]:
        roots = xp.linalg.cholesky(means)
        whiteners = xp.tensordot(membership, xp.linalg.inv(roots), 1)
        values, vectors = xp.linalg.eigh(whiteners @ covariances @ whiteners.mT)
        logs = xp.log(xp.maximum(values, epsilon(values.dtype) * values[:, -1:]))
        direction = xp.tensordot(shares, (vectors * logs[:, None]) @ vectors.mT, 1)
        half_range = stop_gradient(xp.maximum(logs[:, -1] - logs[:, 0], 1e-3) / 2)
        length = 1 / (shares @ (half_range / xp.tanh(half_range)))
        values, vectors = xp.linalg.eigh(length[:, None, None] * direction)
        halves = roots @ (vectors * xp.exp(values / 2)[:, None])
        return halves @ halves.mT, abs(direction).max()

    return settle(step, xp.tensordot(shares, covariances, 1), _MOST_STEPS)
