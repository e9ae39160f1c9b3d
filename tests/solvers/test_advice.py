"""Solutions with a zero block, options from the command line, and advice that can help."""

import pytest
from constrained_equations import GRAVITY, pendulum
from equations import *
from firedrake import *
from open_equations import scheme_name
from point_masses import point_mass

from firedrake_pavf import AVF, PAVF, Furihata, HamiltonianSystem, PAVFWarning, presets


@pytest.mark.parametrize(
    "scheme", [AVF(), PAVF(), AVF(order=4), Furihata(), Furihata(order=6)], ids=scheme_name
)
@pytest.mark.parametrize("length", [1, 1e-3, 37])
@pytest.mark.grid
def test_a_pendulum_at_rest(scheme, length):
    case = pendulum()
    case.u.sub(0).assign(Constant([0, -length]))
    case.stepper(scheme, 0.05 * length**0.5).run(2 * length**0.5)
    assert values(case.u) * [1, 1, 1, 1, length] == pytest.approx([0, -length, 0, 0, GRAVITY])


@pytest.mark.parametrize(
    ("order", "length"),
    [
        (4, 0.7),
        (4, 3),
        (3, 0.7),
        (4, 0.014397719560836327),
        (5, 2004.6779718925357),
        (6, 1),
        (8, 804.3246502664658),
    ],
)
@pytest.mark.sweep(but=["4-0.7", "3-0.7", "5-2004.6779718925357"])
def test_a_momentum_that_is_projected_until_it_underflows(order, length):
    test_a_pendulum_at_rest(AVF(order=order), length)


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:A parasitic mode")  # from the jump, in the second field
def test_a_field_that_soars_hides_no_other():
    def first_field(load):
        mesh, t = PeriodicSquareMesh(12, 12, 2 * pi), Constant(0)
        V, (x, y) = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
        u.interpolate(as_vector([sin(x) * cos(y), 1e-30 * sin(x)]))
        H = (u**2 + grad(u[0]) ** 2 / 10 + u[0] ** 3) / 2 * dx
        source = conditional(t > 0.695, Constant(load), 0) * cos(x) * v[1] * dx
        system = HamiltonianSystem(H, u, inner(mu.dx(0), v) * dx, source=source)
        Case(system, t=t).stepper(PAVF(restart=False, fallback=False), 0.02).run(1)
        return u.dat.data_ro[:, 0]

    assert first_field(1) == pytest.approx(first_field(0), abs=1e-11)


@pytest.mark.parametrize("scheme", [AVF(), AVF(order=4)], ids=scheme_name)
def test_an_algebraic_field_that_is_zero(scheme):
    mesh = UnitIntervalMesh(20)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    z = Function(W := V * V * V)
    (u, q, g), mu, v = split(z), TrialFunctions(W), TestFunctions(W)
    H = (u**2 / 2 + g * (q - u.dx(0))) * dx
    system = HamiltonianSystem(H, z, dissipation=(1 + q**2) * mu[0] * v[0] * dx, algebraic=[1, 2])
    ends = []
    for options in (presets.FRESH_LU, None):
        z.zero().sub(0).interpolate(cos(pi * x))
        ends.append(Case(system).stepper(scheme, 0.01, solver_parameters=options).run(0.1).energy)
    assert ends[1] == pytest.approx(ends[0], rel=1e-10)


@pytest.mark.parametrize(
    "options",
    [{"pc_type": "lu"}, {"ksp_type": "gmres", "pc_type": "fieldsplit"}, {"ksp_atol": "default"}],
    ids=str,
)
def test_the_command_line_acts_as_the_dictionary(options):
    database, found = PETSc.Options("line_"), []
    try:
        for key, value in options.items():
            database[key] = value
        for prefix, given in (("dictionary", options), ("line", None)):
            case = klein_gordon_soliton(cells=1000)
            stepper = case.stepper(AVF(), 0.01, options_prefix=prefix, solver_parameters=given)
            stepper.run(0.03)
            found.append((stepper.explain(), stepper.solver_stats(), values(case.u).tolist()))
        assert database.getAll() == options
    finally:
        for key in options:
            del database[key]
    assert found[0] == found[1]


@pytest.mark.parametrize("scheme", [AVF(), PAVF()], ids=scheme_name)
def test_a_nan_in_the_data_is_named(scheme):
    case = point_mass(force=lambda t: sqrt(0.5 - t))
    with pytest.raises(ConvergenceError, match="The source is NaN or infinite at t = 0.55") as info:
        case.stepper(scheme, 0.1).run(1)
    assert "Lower dt" not in str(info.value)


def test_an_algebraic_field_that_h_does_not_determine_is_named():
    """In the Kadomtsev-Petviashvili equation, w is fixed only up to a function of y."""
    mesh = PeriodicSquareMesh(16, 16, 20)
    (x, y), V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 2)
    z = Function(W := V * V)
    (u, w), (mu, _), (v, _) = split(z), TrialFunctions(W), TestFunctions(W)
    z.sub(0).interpolate(sum(0.5 / cosh((x + y - 20 * j) / 2) ** 2 for j in range(-1, 4)))
    H = (u.dx(0) ** 2 / 2 - u**3 - 3 * (w * u.dx(1) - w.dx(0) ** 2 / 2)) * dx
    case = Case(HamiltonianSystem(H, z, mu.dx(0) * v * dx, algebraic=[1]))
    with pytest.raises(ConvergenceError, match="algebraic fields") as info:
        case.stepper(AVF(), 0.025).advance()
    assert "Lower dt" not in str(info.value)


def test_a_drift_is_put_down_to_a_kink():
    case = point_mass().place(0.033, -1)
    H = (case.u[1] ** 2 + 100 * max_value(-case.u[0], 0) ** 2) / 2 * dx
    with pytest.warns(PAVFWarning) as caught:
        Case(HamiltonianSystem(H, case.u, case.system.operator)).stepper(AVF(), 0.02).run(1)
    (drift,) = (str(w.message) for w in caught if "has drifted" in str(w.message))
    assert "has a kink" in drift
