"""What is wrong with a constraint, in words."""

import pytest
from constrained_equations import Flow, navier_stokes, pendulum, taylor_green, taylor_hood
from equations import MESHES, sweep
from firedrake import *

from firedrake_pavf import (
    AVF,
    ExplicitPAVF,
    HamiltonianSystem,
    Kahan,
    Leapfrog,
    PAVFWarning,
    read_mesh,
)


def stokes(W, **changes):
    z, (mu, p), (v, q) = Function(W), TrialFunctions(W), TestFunctions(W)
    u, pressure = split(z)
    arguments = {
        "H": inner(u, u) / 2 * dx,
        "operator": (p * div(v) - q * div(mu)) * dx,
        "multipliers": [1],
        "bcs": DirichletBC(W.sub(0), 0, "on_boundary"),
    }
    names = {"u": u, "pressure": pressure, "mu": mu, "v": v, "p": p, "q": q}
    arguments |= {k: x(**names) if callable(x) else x for k, x in changes.items()}
    return HamiltonianSystem(u=z, **arguments)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"multipliers": (), "mass": lambda mu, v, **_: inner(mu, v) * dx}, r"multipliers=\[1\]"),
        ({"multipliers": (), "algebraic": [1]}, "multipliers= instead"),
        ({"algebraic": [1]}, "in both"),
        ({"multipliers": [2]}, "does not fit"),
        ({"multipliers": [0, 1]}, "nothing is stepped"),
        (
            {"H": lambda u, pressure, **_: (inner(u, u) + pressure * div(u)) * dx},
            "H contains field 1",
        ),
        ({"mass": lambda mu, v, p, q, **_: (inner(mu, v) + p * q) * dx}, "no time derivative"),
        ({"operator": lambda mu, v, **_: inner(perp(mu), v) * dx}, "constrains nothing"),
        ({"operator": lambda mu, v, p, q, **_: (p * div(v) + q * div(mu)) * dx}, "not skew"),
    ],
)
def test_a_wrong_system_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        stokes(taylor_hood(UnitSquareMesh(3, 3)), **changes)


def test_a_pressure_that_is_not_listed_gets_a_warning():
    with pytest.warns(PAVFWarning, match=r"multipliers=\[1\]"):
        stokes(taylor_hood(UnitSquareMesh(3, 3)), multipliers=())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("degree", "pressure", "quadrilateral"),
    [
        (1, ("CG", 1), False),
        (2, ("CG", 2), False),
        (1, ("DG", 0), False),
        (1, ("DG", 0), True),
        (2, ("DG", 1), False),
    ],
)
@pytest.mark.grid(most=2)
def test_an_unstable_pair_is_refused(degree, pressure, quadrilateral):
    mesh = UnitSquareMesh(6, 6, quadrilateral=quadrilateral)
    with pytest.raises(ValueError, match="not inf-sup stable"):
        stokes(VectorFunctionSpace(mesh, "CG", degree) * FunctionSpace(mesh, *pressure))


@pytest.mark.parallel([1, 2])
def test_an_inflow_without_an_outlet_is_refused_and_nothing_is_lost():
    z, t = Function(W := taylor_hood(UnitSquareMesh(3, 3))), Constant(0)
    bcs = [DirichletBC(W.sub(0), 0, "on_boundary"), DirichletBC(W.sub(0), as_vector([t**2, 0]), 1)]
    stepper = Flow(navier_stokes(z, 0.1, bcs=bcs), None, t).stepper(AVF(), 0.1)
    with pytest.raises(ValueError, match="net flux"):
        stepper.advance()
    assert norm(z) == 0


def test_data_for_a_multiplier_must_be_zero():
    z = Function(W := taylor_hood(UnitSquareMesh(3, 3)))
    with pytest.raises(ValueError, match="must be zero.*source="):
        Flow(navier_stokes(z, bcs=DirichletBC(W.sub(1), 5, 2))).stepper(AVF(), 0.1)


@pytest.mark.parametrize("scheme", [ExplicitPAVF(), Leapfrog(), Kahan()], ids=repr)
def test_a_scheme_that_cannot_keep_the_constraint_is_refused(scheme):
    with pytest.raises(ValueError, match=r"(multipliers|constraint).*Furihata"):
        pendulum().stepper(scheme, 0.1)


def test_conserve_cannot_hold_a_multiplier():
    case = taylor_green(cells=4)
    with pytest.raises(ValueError, match="or a multiplier"):
        case.stepper(AVF(), 0.1, conserve=split(case.u)[1] ** 2 * dx)


def test_a_discontinuous_velocity_may_have_the_lower_degree():
    mesh = UnitSquareMesh(3, 3)
    W = VectorFunctionSpace(mesh, "DG", 1) * FunctionSpace(mesh, "CG", 2)
    by_parts = {"operator": lambda mu, v, p, q, **_: (dot(mu, grad(q)) - dot(v, grad(p))) * dx}
    assert stokes(W, bcs=None, **by_parts).multipliers == (1,)


def test_equal_orders_are_refused_on_an_irregular_mesh():
    mesh = read_mesh(MESHES / "disc.msh")
    with pytest.raises(ValueError, match="not inf-sup stable"):
        stokes(VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1))


@sweep
@pytest.mark.parametrize(
    "pair", ["MINI", "Crouzeix-Raviart", "Scott-Vogelius", "P1-iso-P2", "long"]
)
def test_a_stable_pair_is_admitted(pair):
    mesh = RectangleMesh(400, 2, 1000, 1) if pair == "long" else UnitSquareMesh(4, 4)
    bubbly = FiniteElement("CG", triangle, 1) + FiniteElement("B", triangle, 3)
    velocity, pressure = {
        "MINI": (bubbly, FiniteElement("CG", triangle, 1)),
        "Crouzeix-Raviart": (FiniteElement("CR", triangle, 1), FiniteElement("DG", triangle, 0)),
        "Scott-Vogelius": [
            FiniteElement(*e, variant="alfeld") for e in (("CG", triangle, 2), ("DG", triangle, 1))
        ],
        "P1-iso-P2": (
            FiniteElement("CG", triangle, 1, variant="iso"),
            FiniteElement("CG", triangle, 1),
        ),
        "long": (FiniteElement("CG", triangle, 2), FiniteElement("CG", triangle, 1)),
    }[pair]
    W = VectorFunctionSpace(mesh, velocity) * FunctionSpace(mesh, pressure)
    given = Function(W[1].collapse()).interpolate(SpatialCoordinate(mesh)[1] - 0.5)
    system = stokes(W, source=lambda v, **_: -given * div(v) * dx)
    Flow(system).stepper(AVF(), 0.1).run(0.2)
    assert errornorm(given, system.u.sub(1)) < 1e-9
