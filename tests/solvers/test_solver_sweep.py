"""Solver options and units change the cost, never the answer."""

import warnings
from functools import cache

import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import cantilever

from firedrake_pavf import *

SCHEMES = {"PAVF": PAVF(), "AVF": AVF(), "order 4": AVF(order=4)}
EW = {"snes_type": "newtonls", "snes_ksp_ew": None}
LU = {"ksp_type": "preonly", "pc_type": "lu"}
LAGGED = {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
LAGGED_PC = {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True}
MUST_WORK = [
    *({"ksp_type": name} for name in ("gmres", "bcgs", "gcr", "lgmres", "richardson", "tfqmr")),
    *({"pc_type": name} for name in ("ilu", "asm", "bjacobi", "fieldsplit")),
    {"snes_type": "newtonls", "snes_linesearch_type": "bt"},
    {"pc_type": "fieldsplit"} | EW,
    {"pc_type": "ilu"} | EW | {"snes_ksp_ew_version": 3},
    {"ksp_type": "preonly", "pc_type": "ilu"},
    {"ksp_type": "richardson", "pc_type": "ilu", "ksp_max_it": 1, "ksp_norm_type": "none"},
    LU | LAGGED,
    LU | LAGGED_PC,
    LU | {"snes_lag_jacobian": 3, "snes_lag_jacobian_persists": True},
    LAGGED,
    LAGGED_PC,
]
MAY_FAIL = [
    *(
        {"snes_type": name, "snes_max_it": 500}
        for name in (
            *("nrichardson", "ngmres", "anderson", "ncg", "qn", "newtontr"),
            *("vinewtonrsls", "ksptransposeonly", "ms"),
        )
    ),
    *({"ksp_type": name} for name in ("cg", "minres", "chebyshev", "lsqr", "cr", "bicg")),
    *({"pc_type": name} for name in ("none", "jacobi", "sor", "gamg", "cholesky", "icc")),
    *({"ksp_type": "preonly", "pc_type": name} for name in ("none", "jacobi", "cholesky")),
    {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_max_it": 2, "ksp_convergence_test": "skip"},
    {"snes_type": "ngmres", "npc_snes_type": "newtonls", "npc_snes_max_it": 1},
    {"snes_type": "newtonls", "snes_convergence_test": "skip", "snes_max_it": 1},
    {"snes_type": "newtonls", "snes_fd": None},
]


def change(scheme, **options):
    """How far u moves, over a change of dt. A frozen u would be close to the answer itself."""
    case = gkdv(cells=40, degree=2)
    start, stepper = values(case.u), case.stepper(scheme, 1e-4, **options)
    take_steps(stepper, 3)
    stepper.dt.assign(0.01)
    take_steps(stepper, 4)
    return values(case.u) - start


default_change = cache(change)


@pytest.mark.parametrize("fast_path", [True, False])
@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
@pytest.mark.parametrize("parameters", MUST_WORK + MAY_FAIL, ids=str)
@pytest.mark.grid(most=7)
def test_options_give_the_answer_or_an_error(parameters, scheme, fast_path):
    try:
        found = change(scheme, solver_parameters=parameters, fast_path=fast_path)
    except ConvergenceError as error:
        assert parameters in MAY_FAIL, error
        assert "solver_parameters" in str(error)
    else:
        assert found == pytest.approx(default_change(scheme), abs=1e-11)


@pytest.mark.parametrize("fast_path", [True, False])
@pytest.mark.parametrize("name", ["snes_atol", "ksp_atol"])
def test_an_absolute_tolerance_in_the_wrong_units_does_not_freeze_u(name, fast_path):
    with warnings.catch_warnings(action="ignore", category=PAVFWarning):
        found = change(
            AVF(), solver_parameters={name: 1e6, "ksp_type": "gmres"}, fast_path=fast_path
        )
    assert found == pytest.approx(default_change(AVF()), abs=1e-9)


@pytest.mark.parametrize("fast_path", [True, False])
@pytest.mark.sweep(only=["False"])
def test_a_mumps_workspace_failure_says_so(fast_path):
    parameters = presets.FRESH_LU | {"mat_mumps_icntl_14": -90}
    stepper = gross_pitaevskii().stepper(
        PAVF(), 0.01, solver_parameters=parameters, fast_path=fast_path
    )
    with pytest.raises(ConvergenceError, match="MUMPS ran out of workspace.*mat_mumps_icntl_14"):
        stepper.advance()


def condensate(length, mass, hbar):
    """A trapped Gross-Pitaevskii equation, its unit of time, and the units of its fields."""
    mesh = SquareMesh(5, 5, length)
    V, x = VectorFunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh) / Constant(length)
    u = Function(V).interpolate(as_vector([sin(pi * x[0]) * sin(pi * x[1]), 0]) / Constant(length))
    kinetic = Constant(hbar**2 / mass)
    H = kinetic * (inner(grad(u), grad(u)) / 2 + 5 * inner(u, u) ** 2) * dx
    operator = Constant(1 / hbar) * canonical(V)
    system = HamiltonianSystem(H, u, operator, bcs=DirichletBC(V, 0, "on_boundary"))
    return system, mass * length**2 / hbar / 20, [1 / length]


def membrane(length, density, speed):
    mesh = SquareMesh(5, 5, length)
    V, x = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh) / Constant(length)
    z = set_fields(Function(V * V), Constant(length) * cos(pi * x[0]), Constant(0))
    u, p = split(z)
    potential = inner(grad(u), grad(u)) / 2 + (u / Constant(length)) ** 4
    H = (p**2 / Constant(2 * density) + Constant(density * speed**2) * potential) * dx
    return HamiltonianSystem(H, z, canonical(V * V)), length / speed, [length, density * speed]


def in_natural_units(build, units, scheme, **options):
    system, time, sizes = build(*units)
    stepper = TimeStepper(system, scheme, Constant(0), 0.02 * time, **options)
    assert stepper.run(0.25 * time).drift().max() < 1e-12
    fields = zip(system.u.subfunctions, sizes, strict=True)
    return np.concatenate([values(field) / size for field, size in fields])


default_in_natural_units = cache(in_natural_units)


SET_UPS = {
    "default": {},
    "fresh LU": {"solver_parameters": presets.FRESH_LU},
    "iterative": {"solver_parameters": presets.ITERATIVE},
    "two levels": {"solver_parameters": presets.TWO_LEVEL},
    "matched": {"restore_invariant": True},
    "μ kept": {"auxiliary": True},
    "iterative, μ kept": {"auxiliary": True, "solver_parameters": presets.ITERATIVE},
    "plain, iterative": {"fast_path": False, "solver_parameters": presets.ITERATIVE},
    "corrected": {"solver_parameters": {"ksp_rtol": 1e-11}, "restore_invariant": True},
}


@pytest.mark.parametrize("set_up", SET_UPS)
@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
@pytest.mark.parametrize(
    ("build", "units"),
    [
        (condensate, (1e-9, 9.1e-31, 1.05e-34)),
        (membrane, (1e-9, 7.6e-7, 2e4)),
        (membrane, (6.4e6, 5e22, 3e4)),
    ],
    ids=["electron", "graphene", "planet"],
)
@pytest.mark.sweep(only=["plain"])
@pytest.mark.grid(most=2)
def test_from_nanometres_to_planets(build, units, scheme, set_up):
    expected = default_in_natural_units(build, (1, 1, 1), scheme)
    # Matched solves may be off by a tenth of the scheme's error, which is above 1e-3 here.
    tolerance = 1e-4 if set_up == "matched" else 1e-9
    found = in_natural_units(build, units, scheme, **SET_UPS[set_up])
    assert found == pytest.approx(expected, abs=tolerance)


def test_strains_so_small_that_the_residual_is_noisy():
    """I + ∇u keeps only half the digits of this ∇u. So light a load gives a linear response."""
    tips = []
    for gravity in (1e-5, 1e-8):
        case = cantilever(gravity)
        with warnings.catch_warnings(action="ignore", category=PAVFWarning):
            case.stepper(AVF(), 0.01).run(0.2)
        tips.append(values(case.u.sub(0)).min() / gravity)
    assert tips[1] == pytest.approx(tips[0], rel=1e-4)
