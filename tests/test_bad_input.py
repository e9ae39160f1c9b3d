import subprocess
import sys

import numpy as np
import pytest
from equations import *
from firedrake import *

import firedrake_pavf.system
from firedrake_pavf import *


class Pieces:
    def __init__(self):
        self.mesh = PeriodicUnitIntervalMesh(8)
        self.V = V = FunctionSpace(self.mesh, "CG", 1)
        self.u = Function(V).interpolate(2 + sin(2 * pi * SpatialCoordinate(self.mesh)[0]))
        self.mu, self.v = TrialFunction(V), TestFunction(V)
        self.other = FunctionSpace(self.mesh, "CG", 2)

    def system(self, H=None, u=None, operator=None, **options):
        return HamiltonianSystem(
            self.u**3 * dx if H is None else H,
            self.u if u is None else u,
            d_dx(self.V) if operator is None else operator,
            **options,
        )

    def stepper(self, scheme=None, t=None, dt=0.01, H=None, **options):
        t = Constant(0) if t is None else t
        return TimeStepper(self.system(H), scheme or PAVF(), t, dt, **options)


def with_open_ends(_):
    V = FunctionSpace(UnitIntervalMesh(50), "CG", 1)
    u = Function(V)
    HamiltonianSystem(u**2 * dx, u, d_dx(V))


def with_subfunctions(a):
    z = Function(a.V * a.V)
    HamiltonianSystem((z[0] ** 2 + z.sub(1) ** 2) * dx, z, canonical(a.V * a.V))


def with_real_space(a):
    R = FunctionSpace(a.u.function_space().mesh(), "R", 0)
    u = Function(R)
    HamiltonianSystem(u**2 * dx, u, dissipation=TrialFunction(R) * TestFunction(R) * dx)


def with_mass_on_one_field(a):
    z = Function(a.V * a.V)
    mass = TrialFunction(a.V * a.V)[0] * TestFunction(a.V * a.V)[0] * dx
    HamiltonianSystem(inner(z, z) * dx, z, canonical(a.V * a.V), mass=mass)


def with_many_terms(a):
    u = Function(VectorFunctionSpace(a.mesh, "CG", 1, dim=12))
    polarise(sum(x**3 for x in u) ** 10 * dx, u)(*[u] * 15)


def spoil_one_value(u):
    data = u.dat.data
    if u.comm.rank == u.comm.size - 1:
        data[0] = np.nan
    return u


def with_nan_later(a):
    stepper = a.stepper()
    stepper.advance()
    spoil_one_value(a.u)
    stepper.advance()


def with_zero_dt_later(a):
    stepper = a.stepper()
    stepper.dt.assign(0)
    stepper.advance()


def with_zero_state(a):
    a.u.zero()
    a.system(operator=a.u * a.mu.dx(0) * a.v * dx)


VALUE_ERRORS = {
    r"not skew.* is [\d.]+ of the size.*boundary term": with_open_ends,
    "not skew.*is 2 of": lambda a: a.system(operator=a.mu * a.v * dx),
    "operator is not skew": with_zero_state,
    "mass form is not symmetric": lambda a: a.system(mass=mass_form(a.V) + d_dx(a.V)),
    "mass form is not positive": lambda a: a.system(mass=-(1 + a.u**2) * a.mu * a.v * dx),
    "not positive definite": lambda a: a.system(mass=a.mu.dx(0) * a.v.dx(0) * dx),
    "covers every field": with_mass_on_one_field,
    r"not polynomial.*cos\(u\).*AVF": lambda a: a.stepper(H=(1 - cos(a.u)) * dx),
    "not polynomial.*1 / u": lambda a: a.stepper(H=1 / a.u * dx),
    "Python int": lambda a: a.stepper(H=a.u ** Constant(3) * dx),
    "does not depend on u": lambda a: a.system(H=Function(a.V) ** 2 * dx),
    r"split\(u\)": with_subfunctions,
    "H must be a form of rank 0": lambda a: a.system(H=a.u * a.v * dx),
    "operator must be a form of rank 2": lambda a: a.system(operator=a.u.dx(0) * a.v * dx),
    "not in the space of u": lambda a: a.system(operator=d_dx(a.other)),
    "another mesh": lambda a: a.system(H=a.u**2 * dx(domain=UnitIntervalMesh(4))),
    "DirichletBC is not on the space": lambda a: a.system(
        bcs=DirichletBC(a.other, 0, "on_boundary")
    ),
    "u is not finite": lambda a: a.system(u=spoil_one_value(a.u)),
    "u is not finite: it holds NaN": with_nan_later,
    "dt must be finite.*0": lambda a: a.stepper(dt=0),
    "dt must be finite.*nan": lambda a: a.stepper(dt=Constant(np.nan)),
    "dt must be finite and not zero": with_zero_dt_later,
    "levels=1 is too few": lambda a: PAVF(levels=1),
    "needs at least 3 levels": lambda a: a.stepper(PAVF(levels=2), H=a.u**6 * dx),
    "levels=1000 is past the limit": lambda a: PAVF(levels=1000),
    "degree 1000000.*limit of 32": lambda a: a.system(H=(a.u + a.u.dx(0)) ** 10**6 * dx),
    "20 levels, past the limit": lambda a: a.stepper(ExplicitPAVF(), H=a.u**20 * dx),
    "limit of 5000 terms": with_many_terms,
    "theta must lie between": lambda a: PAVF(theta=1.5),
    "Real space": with_real_space,
    "ksponly": lambda a: a.stepper(AVF(), solver_parameters={"snes_type": "ksponly"}),
    "mat_type matfree": lambda a: a.stepper(solver_parameters={"snes_mf_operator": None}),
    "auxiliary=False needs": lambda a: a.stepper(auxiliary=False),
    "needs an invariant": lambda a: a.stepper(Kahan(), restore_invariant=True),
    "has 2 levels, but got 1": lambda a: a.stepper().set_levels([a.u]),
    "cannot be reached": lambda a: a.stepper().run(-1),
    "ends in .pvd": lambda a: a.stepper().run(1, output="u.png"),
    "already has a column": lambda a: a.stepper().run(1, functionals={"energy": a.u * dx}),
}
TYPE_ERRORS = {
    "Multiply it by a measure": lambda a: a.system(H=a.u**2),
    "u must be a Firedrake Function": lambda a: a.system(u=a.mu),
    "must hold DirichletBC": lambda a: a.system(bcs=[0]),
    r"instance such as PAVF\(\)": lambda a: a.stepper(PAVF),
    "t must be a scalar Constant": lambda a: a.stepper(t=0.0),
    "dt must be a scalar Constant": lambda a: a.stepper(dt=a.u),
    "levels must be an integer": lambda a: PAVF(levels=2.5),
    "must be a dictionary": lambda a: a.stepper(solver_parameters="lu"),
    "Jp must be a callable": lambda a: a.stepper(Jp=mass_form(a.V)),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("message", [*VALUE_ERRORS, *TYPE_ERRORS])
def test_is_refused_on_every_rank(message):
    with pytest.raises(ValueError if message in VALUE_ERRORS else TypeError, match=message):
        (VALUE_ERRORS | TYPE_ERRORS)[message](Pieces())
    COMM_WORLD.barrier()


def test_complex_mode(monkeypatch):
    pieces = Pieces()
    monkeypatch.setattr(firedrake_pavf.system, "complex_mode", True)
    with pytest.raises(TypeError, match="complex mode.*two real components"):
        pieces.system()


def test_dt_cannot_be_rebound_in_silence():
    with pytest.raises(AttributeError, match="dt.assign"):
        Pieces().stepper().dt = 0.1


def test_import_without_firedrake():
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); import firedrake_pavf"
    result = subprocess.run([sys.executable, "-IS", "-c", code], capture_output=True, text=True)
    assert "needs Firedrake" in result.stderr


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fast_path", [True, False])
def test_a_failed_step_loses_nothing(fast_path):
    case = gkdv(4)
    expected = gkdv(4, mesh=case.u.function_space().mesh())
    parameters = {"snes_max_it": 8}
    stepper = case.stepper(AVF(), 0.02, solver_parameters=parameters, fast_path=fast_path)
    take_steps(stepper, 3)
    before = values(case.u)
    stepper.dt.assign(1e4)
    with pytest.raises(ConvergenceError, match="Step 4, from t = 0.06 with dt = 10000.*Lower dt"):
        stepper.advance()
    assert np.array_equal(values(case.u), before)
    stepper.dt.assign(0.02)
    take_steps(stepper, 3)
    take_steps(expected.stepper(AVF(), 0.02), 6)
    assert distance(case.u, expected.u) < 1e-11


def test_a_failed_linear_solve_keeps_the_levels():
    case, expected = gkdv(), gkdv()
    stepper = case.stepper(PAVF(), 0.02, solver_parameters={"pc_type": "ilu"})
    take_steps(stepper, 4)
    stepper.snes.ksp.max_it = 0
    with pytest.raises(ConvergenceError, match="Step 5.*DIVERGED_LINEAR_SOLVE"):
        stepper.advance()
    stepper.snes.ksp.max_it = 1000
    take_steps(stepper, 4)
    take_steps(expected.stepper(PAVF(), 0.02), 8)
    assert distance(case.u, expected.u) < 1e-11


@pytest.mark.filterwarnings("ignore::firedrake_pavf.PAVFWarning")
@pytest.mark.parametrize("restart", [True, False])
def test_a_blow_up_raises_and_leaves_a_finite_state(restart):
    case = gkdv()
    stepper = case.stepper(ExplicitPAVF(restart=restart), 0.1)
    with pytest.raises(ConvergenceError, match=r"Step \d+, from t ="):
        stepper.run(100)
    assert np.isfinite(values(case.u)).all()
    assert stepper.history.time[-1] == float(stepper.t)


def test_loose_options_warn_once():
    stepper = gkdv().stepper(PAVF(), 0.05, solver_parameters={"ksp_rtol": 1e-4})
    with pytest.warns(PAVFWarning, match="too loose") as caught:
        take_steps(stepper, 100)
    assert len(caught) == 1
    assert caught[0].filename.endswith("equations.py")


def test_too_many_components_are_refused():
    V = VectorFunctionSpace(UnitIntervalMesh(2), "CG", 1, dim=129)
    u = Function(V)
    with pytest.raises(ValueError, match="129 components, which is past the limit of 128"):
        HamiltonianSystem(u**2 * dx, u, dissipation=inner(TrialFunction(V), TestFunction(V)) * dx)
