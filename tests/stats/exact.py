"""Closed forms in mpmath, which share nothing with the contour integral."""

import mpmath as mp
import numpy as np

DIGITS = 50


def _log_area(size):
    half = mp.mpf(size) / 2
    return mp.log(2) + half * mp.log(mp.pi) - mp.loggamma(half)


@mp.workdps(DIGITS)
def von_mises_fisher(size, kappa):
    """Return the log normalizer, the log density at the mode, and the mean and variance there."""
    half, kappa = mp.mpf(size) / 2, mp.mpf(float(kappa))
    series = [mp.hyp0f1(half + k, kappa**2 / 4, maxterms=10**6) for k in (0, 1)]
    log_normalizer, ratio = _log_area(size) + mp.log(series[0]), series[1] / series[0] / size
    variance = 1 - (kappa * ratio) ** 2 - (size - 1) * ratio
    return tuple(map(float, (log_normalizer, kappa - log_normalizer, kappa * ratio, variance)))


@mp.workdps(DIGITS)
def two_levels(size, count, gap):
    """For `count` eigenvalues of 0 and others of `−gap`, return the log normalizer and `E[x_i²]`.

    The last result is the variance of the sum of the first `count` squares.
    """
    a, b, gap = mp.mpf(count) / 2, mp.mpf(size) / 2, mp.mpf(float(gap))
    series = [mp.hyp1f1(a + k, b + k, gap, maxterms=10**6) for k in range(3)]
    share = a / b * series[1] / series[0]
    variance = a * (a + 1) / (b * (b + 1)) * series[2] / series[0] - share**2
    squares = np.repeat(
        [float(share / count), float((1 - share) / (size - count))], [count, size - count]
    )
    return float(_log_area(size) + mp.log(series[0]) - gap), squares, float(variance)


@mp.workdps(2500)
def paired(values):
    """Return the log normalizer where each of the distinct eigenvalues occurs twice.

    It is a divided difference of the exponential, whose terms cancel in thousands of digits.
    """
    values = [mp.mpf(float(value)) for value in values]
    terms = [
        mp.exp(value) / mp.fprod(value - other for other in values if other != value)
        for value in values
    ]
    return float(mp.log(2 * mp.pi ** len(values) * mp.fsum(terms)))


def rotation(size, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]


def with_eigenvalues(values):
    axes = rotation(len(values))
    matrix = (axes * np.asarray(values, float)) @ axes.T
    return (matrix + matrix.T) / 2


def unit(points):
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def central_difference(function, point, direction, step=1e-4):
    """Return a derivative with an error of the order `step⁴`."""
    near, far = (
        np.asarray(function(point + h * direction)) - np.asarray(function(point - h * direction))
        for h in (step, 2 * step)
    )
    return (8 * near - far) / (12 * step)


def _von_mises_fisher_terms(vector):
    """Return the log normalizer, and the factors of `E[x] = a c` and `E[x xᵀ] = a I + b c cᵀ`."""
    size, square = len(vector), mp.fdot(vector, vector)
    series = [mp.hyp0f1(mp.mpf(size) / 2 + k, square / 4, maxterms=10**6) for k in range(3)]
    first, second = series[1] / series[0] / size, series[2] / series[0] / size / (size + 2)
    return _log_area(size) + mp.log(series[0]), first, second


def _watson_terms(vector):
    """Return the same for the Bingham distribution with `A = v vᵀ`, whose mean is zero."""
    size, square = len(vector), mp.fdot(vector, vector)
    series = [mp.hyp1f1(0.5 + k, mp.mpf(size) / 2 + k, square, maxterms=10**6) for k in (0, 1)]
    along = series[1] / series[0] / size
    across = (1 - along) / (size - 1)
    return _log_area(size) + mp.log(series[0]), across, (along - across) / (square or 1)


@mp.workdps(DIGITS)
def divergence(first, second):
    """Return the divergence of two laws, and the entropy of the first.

    Each is `(power, v)`, for the density proportional to `exp((vᵀ x)^power)` with power 1 or 2.
    """
    laws = [(power, [mp.mpf(float(one)) for one in vector]) for power, vector in (first, second)]
    terms = [(_watson_terms if power == 2 else _von_mises_fisher_terms)(v) for power, v in laws]
    (own_power, own), (_, across, along) = laws[0], terms[0]

    def mean_exponent(power, vector):
        if power == 1:
            return across * mp.fdot(own, vector) if own_power == 1 else 0
        return across * mp.fdot(vector, vector) + along * mp.fdot(own, vector) ** 2

    entropy, cross = (term[0] - mean_exponent(*law) for law, term in zip(laws, terms, strict=True))
    return float(cross - entropy), float(entropy)
