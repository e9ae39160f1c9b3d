"""The solver of all stages."""

from functools import cache

import numpy as np
import pytest
from equations import *
from firedrake import *

from firedrake_pavf import *
from firedrake_pavf.solvers.preconditioning.splittings import splitting
from firedrake_pavf.symbolic.collocation import Tableau, basis


@pytest.mark.parametrize("rho_inf", [1, 0.5, 0])
@pytest.mark.parametrize(
    ("stages", "bounds"),
    [(2, (0.11, 0.16, 0.16)), (3, (0.22, 0.28, 0.28)), (4, (0.22, 0.34, 0.33))],
)
def test_the_splittings_contract_at_every_frequency_and_damping(stages, bounds, rho_inf):
    tableau, identity, bound = (
        Tableau(stages, rho_inf),
        np.eye(stages),
        bounds[int(2 - 2 * rho_inf)],
    )
    (Q, L), X = splitting(tableau.X), tableau.X
    assert np.allclose(X, tableau.moments @ basis(stages, tableau.quadrature[0], -1))
    assert np.allclose(Q @ Q.T, identity, atol=1e-5)
    assert np.array_equal(np.triu(L), L[0, 0] * identity)
    z = np.outer(np.logspace(-3, 8, 400), np.exp(1j * np.linspace(pi / 2, pi, 9))).reshape(-1, 1, 1)
    errors = identity - Q @ np.linalg.solve(identity - z * L, Q.T @ (identity - z * X))
    assert abs(np.linalg.eigvals(errors)).max() < bound


LU = {"ksp_type": "preonly", "pc_type": "lu"}
SET_UPS = {
    "fresh LU": {"solver_parameters": presets.FRESH_LU},
    "iterative": {"solver_parameters": presets.ITERATIVE},
    "two levels": {"solver_parameters": presets.TWO_LEVEL},
    "Jacobi, which stalls": {"solver_parameters": {"pc_type": "jacobi"}},
    "line search": {"solver_parameters": {"snes_linesearch_type": "cp"}},
    "μ kept": {"auxiliary": True},
    "plain": {"fast_path": False},
    "fieldsplit": {
        "solver_parameters": {"pc_type": "fieldsplit", "fieldsplit_0": LU, "fieldsplit_1": LU}
    },
    "matrix-free": {
        "solver_parameters": {
            "mat_type": "matfree",
            "pc_type": "python",
            "pc_python_type": "firedrake.AssembledPC",
            "assembled_pc_type": "lu",
        }
    },
}


def solution(mesh=None, degree=2, **options):
    case = gross_pitaevskii(degree, mesh)
    stepper = case.stepper(AVF(order=4), 0.05, **options)
    assert stepper.run(0.23).drift().max() < 1e-12
    return case.u, stepper


@cache
def default_solution():
    return solution()[0]


@pytest.mark.parametrize("name", SET_UPS)
@pytest.mark.sweep(only=["plain"])
@pytest.mark.grid(most=2)
def test_options_give_the_same_solution(name):
    assert distance(solution(**SET_UPS[name])[0], default_solution()) < 1e-11


def test_geometric_multigrid():
    mesh = MeshHierarchy(SquareMesh(4, 4, 2 * pi), 1)[-1]
    found, _ = solution(mesh, 1, solver_parameters={"pc_type": "mg"})
    assert distance(found, solution(mesh, 1)[0]) < 1e-11


def test_only_one_stage_is_factorised_and_the_monitors_work(capfd):
    parameters = {"snes_monitor": None, "snes_view": None, "pc_factor_mat_ordering_type": "rcm"}
    u, _ = solution(solver_parameters=parameters)
    output, size = capfd.readouterr().out, u.function_space().dim()
    assert "3 SNES Function norm" in output
    factors = output.split("Factored matrix")[1:]
    assert factors
    assert all(f"rows={size}, cols={size}" in text[:300] for text in factors)
    assert "matrix ordering: rcm" in output


def test_loose_solves_with_the_correction():
    case = gkdv()
    options = {"solver_parameters": {"snes_stol": 1e-6}, "restore_invariant": True}
    history = case.stepper(AVF(order=4), 0.2, **options).run(4, functionals={"∫u": case.u * dx})
    assert max(history.drift().max(), history.drift("∫u").max()) < 1e-13
    assert case.error(4) < 3e-5


def test_compare_solvers():
    candidates = {"kept": presets.KEPT_LU, "iterative": presets.ITERATIVE, "bad": {"pc_type": "x"}}
    system = gross_pitaevskii().system
    kept, iterative, bad = compare_solvers(
        system, AVF(order=6), Constant(0), 0.1, candidates, steps=3
    )
    assert max(kept.drift, iterative.drift) < 1e-13
    assert bad.failure
