"""How often the two tests of `separation.cpc` reject common axes at the 5% level.

Run `python -m benchmarks.common_axes`.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jaxjd import separation

NUM_SETS, SIZE = 1000, 4
#: Draws (sets, samples, features) whose covariance is a multiple of the identity.
Law = Callable[[np.random.Generator, tuple[int, int, int]], np.ndarray]


def normal(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    return rng.normal(size=shape)


def elliptical(df: float) -> Law:
    return lambda rng, shape: normal(rng, shape) / np.sqrt(rng.chisquare(df, (*shape[:2], 1)))


def independent(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    return rng.standard_t(5, shape)


def bursts(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    """The first component is silent in 95% of the samples."""
    samples = normal(rng, shape)
    samples[..., 0] *= (rng.random(shape[:2]) < 0.05) / 0.05**0.5
    return samples


def rotated(law: Law) -> Law:
    def draw(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
        return law(rng, shape) @ np.linalg.qr(rng.normal(size=(shape[0], SIZE, SIZE)))[0]

    return draw


class Design(NamedTuple):
    """The law and the size of each group, and the angle by which two axes of the first turn."""

    laws: list[Law]
    sizes: tuple[int, ...] = (200, 200, 200)
    angle: float = 0

    def p_values(self, test: Literal["flury", "robust"], count: int = NUM_SETS) -> np.ndarray:
        rng, cosine, sine = np.random.default_rng(0), np.cos(self.angle), np.sin(self.angle)
        groups = [
            law(rng, (count, size, SIZE)) * np.exp(rng.normal(size=(count, 1, SIZE)))
            for law, size in zip(self.laws, self.sizes, strict=True)
        ]
        groups[0][..., :2] = groups[0][..., :2] @ [[cosine, sine], [-sine, cosine]]
        labels = np.repeat(range(len(groups)), self.sizes)
        return np.asarray(separation.cpc(np.concatenate(groups, 1), labels, test=test).p_value)


DESIGNS = {
    "normal": Design([normal] * 3),
    "multivariate t, 5 degrees of freedom": Design([elliptical(5)] * 3),
    "multivariate t, 3 degrees of freedom": Design([elliptical(3)] * 3),
    "500 normal, 50 t(5) and 200 t(8) samples": Design(
        [normal, elliptical(5), elliptical(8)], (500, 50, 200)
    ),
    "t(5), 20 samples a group": Design([elliptical(5)] * 3, (20, 20, 20)),
    "independent t(5) components along the axes": Design([independent] * 3),
    "independent t(5) components across the axes": Design([rotated(independent)] * 3),
    "bursts in 5% of the samples, across the axes": Design([rotated(bursts)] * 3),
    "power: normal, two axes of one group turned by 9°": Design([normal] * 3, angle=np.pi / 20),
    "power: t(5), turned likewise": Design([elliptical(5)] * 3, angle=np.pi / 20),
}


def rejections() -> None:
    from benchmarks.timing import header, row

    header("groups", '`"flury"`', '`"robust"`')
    for name, design in DESIGNS.items():
        rates = np.mean([design.p_values("flury") < 0.05, design.p_values("robust") < 0.05], 1)
        row([name, *(f"{100 * rate:.0f}" for rate in rates)])


if __name__ == "__main__":
    # Importing that turns on double precision, which the tests that use this file must not get.
    from benchmarks.timing import main

    main(rejections=rejections)
