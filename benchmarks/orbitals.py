"""Localized orbitals by the criteria of Boys and of Pipek and Mezey, and Wannier functions.

Run `python -m benchmarks.orbitals`, or name parts: `boys`, `pipek_mezey`, `wannier`, `options`.
The peer is PySCF, which also gives every value of a criterion, and tests every result for
stability. Most of the run is spent on computing the canonical orbitals.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscf
from pyscf import gto, lo
from pyscf.pbc.df.ft_ao import ft_aopair
from pyscf.pbc.gto import Cell

import jaxjd
from benchmarks import molecules
from benchmarks.timing import Timing, header, main, ratio, row, timed

#: Each method takes a localizer that holds the canonical orbitals, and returns localized ones.
Method = Callable[[Any], np.ndarray]

_MOLECULES = {
    "water": molecules.waters(1, 1, 1),
    "N₂": molecules.nitrogen(),
    "benzene": molecules.benzene(),
    "decane": molecules.alkane(10),
    "C₂₀H₄₂": molecules.alkane(20),
    "27 waters": molecules.waters(3, 3, 3),
}
#: The loop is bounded, and a result that it leaves unstable is marked like any other.
_MOST_RESTARTS = 20
#: The seconds of warm calls from which a median is taken.
_BUDGET = 0.3


class Boys(lo.Boys):
    def matrices(self) -> np.ndarray:
        return lo.boys.dipole_integral(self.mol, self.mo_coeff)


class PipekMezey(lo.PipekMezey):
    def matrices(self) -> np.ndarray:
        return lo.pipek.atomic_pops(self.mol, self.mo_coeff)


class Wannier(lo.PipekMezey):
    """PySCF's optimizer, with the six matrices of a rectangular cell as its atomic populations.

    Its orbitals are coefficients of the canonical ones. The integrals and PySCF's atomic start
    are computed here, so that they count in no time.
    """

    def __init__(self, cell: Cell, orbitals: np.ndarray) -> None:
        super().__init__(cell, np.eye(orbitals.shape[1]))
        self.pop_method = None
        self._radii = np.diag(cell.lattice_vectors()) / (2 * np.pi)
        phases = orbitals.T @ ft_aopair(cell, cell.reciprocal_vectors()) @ orbitals
        phases *= self._radii[:, None, None]
        self._matrices = np.concatenate([phases.real, phases.imag])
        self._start = lo.boys.atomic_init_guess(cell, orbitals)

    def matrices(self) -> np.ndarray:
        return self._matrices

    def init_guess_by_atomic(self) -> np.ndarray:
        return self._start

    def atomic_pops(self, mol: Cell, mo_coeff: np.ndarray, mode: str | None = None) -> np.ndarray:
        rotated = mo_coeff.T @ self._matrices @ mo_coeff
        return np.einsum("kii->ki", rotated) if mode == "pop" else rotated

    def spread(self) -> float:
        """Return `Σ (L / 2π)² (1 − |z|²)` over orbitals and edges L, for `z = ⟨exp(2πix / L)⟩`."""
        return self.norb * np.sum(self._radii**2) - self.cost_function()


@functools.cache
def hartree_fock(name: str, basis: str) -> Any:
    molecule = gto.M(atom=_MOLECULES[name], basis=basis, verbose=0)
    return molecule.RHF().density_fit("weigend").run(conv_tol=1e-7).reset()


def canonical(kind: type, name: str, basis: str, space: str) -> tuple[str, Any]:
    """Return a label, and a localizer that holds the "occupied" or the "virtual" orbitals."""
    field = hartree_fock(name, basis)
    chosen = (field.mo_occ > 0) == (space == "occupied")
    return f"{name}, {basis}, {space}", kind(field.mol, field.mo_coeff[:, chosen])


def by_jaxjd(localizer: Any, atomic_start: bool = False, **options: Any) -> np.ndarray:
    init = localizer.init_guess_by_atomic().T if atomic_start else None
    solution = jaxjd.diagonalize(
        localizer.matrices(), criterion="least_squares", orthogonal=True, init=init, **options
    )
    return localizer.mo_coeff @ np.asarray(solution.diagonalizer).T


def by_sweeps(localizer: Any) -> np.ndarray:
    return localizer.mo_coeff @ np.asarray(jaxjd.jacobi(localizer.matrices()).diagonalizer).T


def by_pyscf(localizer: Any, **settings: Any) -> np.ndarray:
    return localizer.copy().set(**settings).kernel()


def way_out(localizer: Any) -> np.ndarray | None:
    """Return the orbitals to go on from, or None if those of the localizer pass PySCF's tests."""
    np.random.seed(0)  # noqa: NPY002  The test of the Hessian draws from the global generator.
    for test in ("stability_jacobi", "stability"):
        if hasattr(localizer, test):
            orbitals, stable = getattr(localizer, test)(return_status=True)
            if not stable:
                return orbitals
    return None


def by_stability_loop(localizer: Any) -> np.ndarray:
    localizer = localizer.copy()
    localizer.kernel()
    for _ in range(_MOST_RESTARTS):
        if (orbitals := way_out(localizer)) is None:
            break
        localizer.kernel(orbitals)
    return localizer.mo_coeff


_PEERS: dict[str, Method] = {"default": by_pyscf, "loop": by_stability_loop}
_BFGS: dict[str, Method] = {"BFGS": functools.partial(by_pyscf, algorithm="bfgs")}


def measure(method: Method, localizer: Any, compiles: bool) -> Timing:
    """Return the times, and as the result the criterion, with a † if it is not stable."""
    timing = timed(method, localizer, budget=_BUDGET, compiles=compiles)
    localized = localizer.copy().set(mo_coeff=timing.result)
    value = localized.spread() if isinstance(localized, Wannier) else localized.cost_function()
    return timing._replace(result=f"{value:.4f}" + "†" * (way_out(localized) is not None))


def milliseconds(seconds: float) -> str:
    return f"{float(f'{1e3 * seconds:.2g}'):g}"


def compare(cases: list[tuple[str, Any]], peers: dict[str, Method]) -> None:
    speed_ups = (f"over {name}" for name in peers)
    header("orbitals", "N", "jaxjd", *peers, "first call, ms", "warm, ms", *speed_ups)
    for label, localizer in cases:
        ours = measure(by_jaxjd, localizer, compiles=True)
        theirs = [measure(peer, localizer, peer is by_sweeps) for peer in peers.values()]
        values = [timing.result for timing in (ours, *theirs)]
        times = map(milliseconds, (ours.first_seconds, ours.seconds))
        ratios = [ratio(timing.seconds / ours.seconds) for timing in theirs]
        row([label, localizer.norb, *values, *times, *ratios])


_OCCUPIED = [
    ("benzene", "cc-pVDZ", "occupied"),
    ("decane", "6-31G", "occupied"),
    ("C₂₀H₄₂", "STO-3G", "occupied"),
    ("27 waters", "STO-3G", "occupied"),
]
_BENZENE_SMALL_VIRTUAL = "benzene", "6-31G", "virtual"
_BENZENE_VIRTUAL = "benzene", "cc-pVDZ", "virtual"
_DECANE_VIRTUAL = "decane", "6-31G", "virtual"
_WATER_VIRTUAL = "water", "cc-pVTZ", "virtual"


def boys() -> None:
    cases = [("water", "cc-pVTZ", "occupied"), *_OCCUPIED]
    cases += [_BENZENE_SMALL_VIRTUAL, _DECANE_VIRTUAL, _WATER_VIRTUAL]
    compare([canonical(Boys, *case) for case in cases], _PEERS)


def pipek_mezey() -> None:
    cases = [("N₂", "cc-pVDZ", "occupied"), *_OCCUPIED, _DECANE_VIRTUAL, _BENZENE_VIRTUAL]
    compare([canonical(PipekMezey, *case) for case in cases], _PEERS | _BFGS)


def wannier() -> None:
    cells = {
        "silicon, 8 atoms": molecules.silicon(1, 1, 1),
        "silicon, 32 atoms": molecules.silicon(2, 2, 1),
        "8 waters in a box": molecules.water_box(2, 2, 2),
    }
    cases = []
    for label, cell in cells.items():
        field = cell.RKS(xc="lda").multigrid_numint().run(conv_tol=1e-6)
        cases.append((label, Wannier(cell, field.mo_coeff[:, field.mo_occ > 0])))
    compare(cases, _PEERS | _BFGS | {"sweeps": by_sweeps})


def options() -> None:
    """Try more starts, PySCF's start and a looser tolerance, where the methods differ."""
    choices: dict[str, dict[str, Any]] = {
        "defaults": {},
        "`n_starts=8`": {"n_starts": 8},
        "atomic `init`": {"atomic_start": True},
        "`tol=1e-3`": {"tol": 1e-3},
    }
    header("criterion", "orbitals", *choices)
    for name, kind, case in [
        ("Boys", Boys, _WATER_VIRTUAL),
        ("Boys", Boys, _BENZENE_SMALL_VIRTUAL),
        ("Pipek-Mezey", PipekMezey, _BENZENE_VIRTUAL),
    ]:
        label, localizer = canonical(kind, *case)
        methods = (functools.partial(by_jaxjd, **chosen) for chosen in choices.values())
        timings = (measure(method, localizer, compiles=True) for method in methods)
        row([name, label, *(f"{one.result} in {milliseconds(one.seconds)} ms" for one in timings)])


if __name__ == "__main__":
    print(f"PySCF {pyscf.__version__}, with {pyscf.lib.num_threads()} OpenMP threads")
    main(boys=boys, pipek_mezey=pipek_mezey, wannier=wannier, options=options)
