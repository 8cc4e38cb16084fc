"""Localized orbitals of real molecules, judged by PySCF and by their chemistry."""

import functools

import jax
import numpy as np
import pytest

import jaxjd

pytest.importorskip("pyscf")

from pyscf import gto, lo

from benchmarks import molecules
from benchmarks.orbitals import by_stability_loop, way_out

solve = functools.partial(jaxjd.diagonalize, criterion="least_squares", orthogonal=True)


def occupied(atoms, basis="sto-3g"):
    molecule = gto.M(atom=atoms, basis=basis, verbose=0)
    field = molecule.RHF().run()
    return molecule, field.mo_coeff[:, field.mo_occ > 0]


def rotated(orbitals, solution):
    assert solution.converged
    return orbitals @ np.asarray(solution.diagonalizer).conj().T


def is_stable(localizer):
    return way_out(localizer) is None


def cost_after_restarts(localizer):
    return localizer.set(mo_coeff=by_stability_loop(localizer)).cost_function()


@pytest.fixture(scope="module")
def benzene():
    return occupied(molecules.benzene())


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("distance", [0, 1000])
def test_water_has_a_core_two_bonds_and_two_lone_pairs_wherever_the_origin_is(distance, x64):
    water, orbitals = occupied(molecules.waters(1, 1, 1), "6-31g")
    oxygen, *hydrogens = water.atom_coords()
    bonds = (hydrogens - oxygen) / np.linalg.norm(hydrogens[0] - oxygen)
    dipoles = lo.boys.dipole_integral(water, orbitals, oxygen - distance)
    with jax.enable_x64(x64):
        centres = np.asarray(jax.jit(solve)(dipoles).diagonals).T - distance

    lengths = np.linalg.norm(centres, axis=1)
    assert sum(lengths < 0.01) == 1
    directions = (centres / lengths[:, None])[lengths > 0.01]
    on_bond = directions @ bonds.T > np.cos(np.radians(5))
    assert on_bond.sum(0).tolist() == [1, 1]
    # The lone pairs point away from the hydrogens, and mirror each other in the plane.
    lone_pairs = directions[~on_bond.any(1)]
    assert (lone_pairs @ bonds.T < 0).all()
    above, below = lone_pairs @ np.cross(*bonds)
    assert abs(above) > 0.5 and above == pytest.approx(-below, abs=0.01)


def test_boys_orbitals_of_a_symmetric_chain_have_the_spread_that_pyscf_ends_with():
    butane, orbitals = occupied(molecules.alkane(4))
    ours = lo.Boys(butane, rotated(orbitals, solve(lo.boys.dipole_integral(butane, orbitals))))
    assert is_stable(ours) and not is_stable(lo.Boys(butane, orbitals))
    expected = cost_after_restarts(lo.Boys(butane, orbitals))
    assert ours.cost_function() == pytest.approx(expected, abs=1e-5)


def test_pipek_mezey_keeps_the_three_pi_bonds_of_benzene_apart(benzene):
    molecule, orbitals = benzene
    localized = rotated(orbitals, solve(lo.pipek.atomic_pops(molecule, orbitals)))
    out_of_plane = np.linalg.norm(localized[molecule.search_ao_label("pz")], axis=0)
    assert sum(out_of_plane > 1e-5) == 3
    assert is_stable(lo.PM(molecule, localized))


def test_complex_orbitals_reach_the_populations_of_real_ones(benzene):
    molecule, orbitals = benzene
    real, imaginary = np.random.default_rng(0).normal(size=(2, *2 * orbitals.shape[1:]))
    mixed = orbitals @ np.linalg.qr(real + 1j * imaginary)[0]
    localized = rotated(mixed, solve(lo.pipek.atomic_pops(molecule, mixed)))
    expected = cost_after_restarts(lo.PM(molecule, orbitals))
    assert lo.PM(molecule, localized).cost_function() == pytest.approx(expected, abs=1e-5)


def test_the_populations_of_two_atoms_become_diagonal():
    """The two matrices sum to the identity, so the eigenvalues of one are the best populations."""
    populations = lo.pipek.atomic_pops(*occupied(molecules.nitrogen(), "cc-pvdz"))
    shares = np.sort(solve(populations).diagonals[0])
    np.testing.assert_allclose(shares, np.linalg.eigvalsh(populations[0]), atol=1e-10)
