"""Molecules and periodic cells from standard bond lengths and angles, in ångströms."""

import numpy as np
from pyscf.pbc.gto import Cell
from scipy.spatial.transform import Rotation

Atoms = list[tuple[str, np.ndarray]]

_SINGLE_BOND, _AROMATIC_BOND, _CH_BOND, _NN_BOND = 1.54, 1.40, 1.09, 1.098
_OH_BOND, _WATER_ANGLE = 0.957, np.radians(104.5)
#: One molecule in a cube of this edge has the density of liquid water.
_WATER_SPACING = 3.1
_SILICON_EDGE = 5.431


def alkane(carbons: int) -> Atoms:
    """Return a zigzag chain with tetrahedral angles."""
    along, across = np.sqrt(2 / 3), np.sqrt(1 / 3)
    atoms = []
    for index in range(carbons):
        side = (-1) ** index
        carbon = _SINGLE_BOND * np.array([index * along, side * across / 2, 0])
        bonds = [(0, side * across, along), (0, side * across, -along)]
        bonds += [(-along, -side * across, 0)] * (index == 0)
        bonds += [(along, -side * across, 0)] * (index == carbons - 1)
        atoms += [("C", carbon), *(("H", carbon + _CH_BOND * np.array(bond)) for bond in bonds)]
    return atoms


def benzene() -> Atoms:
    angles = np.radians(np.arange(0, 360, 60))
    corners = np.stack([np.cos(angles), np.sin(angles), np.zeros(6)], 1)
    radii = {"C": _AROMATIC_BOND, "H": _AROMATIC_BOND + _CH_BOND}
    return [(element, radius * corner) for corner in corners for element, radius in radii.items()]


def nitrogen() -> Atoms:
    return [("N", np.zeros(3)), ("N", np.array([0, 0, _NN_BOND]))]


def waters(*counts: int) -> Atoms:
    """Return molecules on a grid with these counts along its axes, each turned at random."""
    sine, cosine = np.sin(_WATER_ANGLE / 2), np.cos(_WATER_ANGLE / 2)
    water = _OH_BOND * np.array([[0, 0, 0], [sine, cosine, 0], [-sine, cosine, 0]])
    rng = np.random.default_rng(0)
    atoms: Atoms = []
    for site in np.ndindex(counts):
        turned = Rotation.from_quat(rng.normal(size=4)).apply(water)
        atoms += zip("OHH", turned + _WATER_SPACING * np.array(site), strict=True)
    return atoms


def _cell(atoms: Atoms, edges: np.ndarray, cutoff: float) -> Cell:
    """Return a rectangular cell in a minimal basis. The `cutoff` of its grid is in hartrees."""
    cell = Cell(atom=atoms, a=np.diag(edges), basis="gth-szv", pseudo="gth-pade", verbose=0)
    return cell.build(ke_cutoff=cutoff)


def water_box(*counts: int) -> Cell:
    return _cell(waters(*counts), _WATER_SPACING * np.array(counts), cutoff=60)


def silicon(*counts: int) -> Cell:
    """Return a supercell of the cubic cell of eight atoms."""
    sites = [np.array(site) / 2 for site in np.ndindex(*2 * np.array(counts)) if sum(site) % 2 == 0]
    atoms = [("Si", _SILICON_EDGE * (site + shift)) for site in sites for shift in (0, 0.25)]
    return _cell(atoms, _SILICON_EDGE * np.array(counts), cutoff=10)
