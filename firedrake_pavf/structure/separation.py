"""Telling the positions from the momenta."""

from itertools import combinations

import numpy as np
from firedrake import Function
from scipy.sparse.csgraph import connected_components
from ufl import Form

from ..backend.vectors import components
from ..symbolic.degree import Degree
from ..symbolic.densities import atoms
from ..symbolic.entries import entries_in
from ..symbolic.scalars import map_terms, terms


def positions(H: Form, u: Function, matrix: np.ndarray) -> np.ndarray | None:
    """A mask of the components that are positions q, if H = T(p) + V(q), and otherwise None.

    The operator's `matrix` must couple only q with p. Where either part of H could be V, it is the
    one with derivatives, or else that of higher degree.
    """
    owners = [i for i, part in enumerate(components(u.function_space())) for _ in part.values]
    count = len(matrix)
    degree = Degree(u)
    together = np.zeros((count, count))
    stiffness = np.zeros(count)
    for term in terms(H, u):
        found = atoms(term, u)
        for first, second in combinations({owners[atom.entry] for atom in found}, 2):
            together[first, second] = 1
        for atom in found:
            rank = 2 * bool(atom.order) + (degree(term) > 2)
            stiffness[owners[atom.entry]] = max(stiffness[owners[atom.entry]], rank)
    # Node i stands for "component i is a position", and node count + i for the opposite.
    opposed = matrix != 0
    _, labels = connected_components(np.block([[together, opposed], [opposed, together]]), False)
    if (labels[:count] == labels[count:]).any():
        return None

    def claim(label: int) -> tuple[float, float, int]:
        members = labels[:count] == label
        return stiffness[members].max(initial=-1), np.sign(matrix[:, members]).sum(), -label

    return np.array([claim(labels[i]) > claim(labels[count + i]) for i in range(count)])


def anchored_entries(H: Form, u: Function) -> set[int]:
    """The entries of u to which a constant cannot be added without changing the force."""
    nonlinear = (term for term in terms(H, u) if Degree(u)(term) > 1)
    return {atom.entry for term in nonlinear for atom in atoms(term, u) if not atom.order}


def terms_in(form: Form, u: Function, entries: set[int]) -> Form:
    """The terms of a functional that contain these entries of `u`."""

    return map_terms(lambda term: term if entries_in(term, u) & entries else 0, form, u)
