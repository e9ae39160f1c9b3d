"""What must not matter, for seeded draws of a scheme, an order and a set of features.

All draws share three systems, whose features are switched by Constants.
"""

import random
import shutil
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from equations import *
from firedrake import *

from firedrake_pavf import *
from firedrake_pavf.solvers.factors import choices

END, DT = 0.6, 0.02
SCHEMES = [PAVF(), PAVF(levels=3), AVF(), Furihata(), AVF(order=4), Furihata(order=4), AVF(order=6)]


@dataclass(frozen=True)
class Draw:
    equation: str
    scheme: object
    tolerance: float | None
    matched: bool
    fast_path: bool
    damped: bool
    driven: bool
    from_rest: bool
    stops: bool
    held: bool

    @property
    def error(self):
        """What round-off alone may change, unless it can decide a step or an iteration."""
        return 3e-4 if self.matched or self.tolerance else 1e-9


@cache
def draw(seed):
    rng = random.Random(seed)
    scheme = SCHEMES[seed % len(SCHEMES)]
    equation = ["string", "rod", "condensate"][seed % 3]
    tolerance = None if isinstance(scheme, PAVF) else rng.choice([None, 1e-4])
    matched, plain, damped, driven, rest, stops, held = (rng.random() < 0.5 for _ in range(7))
    fast_path = not (plain and equation == "rod")
    held &= equation == "condensate"
    return Draw(equation, scheme, tolerance, matched, fast_path, damped, driven, rest, stops, held)


def build(drawn, mesh=None, unit=1.0, second=1.0, origin=0.0):
    """u is in a `unit`, and time in a `second`, from an `origin`."""
    mesh = mesh or IntervalMesh(12, pi)
    (x,), t, V = SpatialCoordinate(mesh), Constant(origin), FunctionSpace(mesh, "CG", 1)
    U, S, drive = Constant(unit), Constant(second), Constant(float(drawn.driven or drawn.from_rest))
    time, start = (t - Constant(origin)) / S, Constant(float(not drawn.from_rest))
    load = drive * (1 - cos(5 * time))
    if drawn.equation == "rod":
        u, mu, v = Function(V).interpolate(U * start * sin(x)), TrialFunction(V), TestFunction(V)
        bc = DirichletBC(V, U * load, 1)
        diffusion = (1 + Constant(drawn.damped) * (u / U) ** 2) * mu.dx(0) * v.dx(0) / S * dx
        system = HamiltonianSystem(u**2 / 2 * dx, u, dissipation=diffusion, bcs=bc)
    elif drawn.equation == "string":
        z = set_fields(Function(V * V), U * (0.5 + start * sin(x)), Constant(0))
        (q, p), (_, mu), (_, v) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
        H = p**2 / 2 + (q.dx(0) ** 2 / 2 + (q - U / 2) ** 4 / (4 * U**2)) / S**2
        system = HamiltonianSystem(
            H * dx,
            z,
            canonical(V * V),
            dissipation=Constant(0.5 * drawn.damped) / S * mu * v * dx,
            source=U / S**2 * load * sin(x) * v * dx,
            bcs=[DirichletBC(z.function_space().sub(i), g, 1) for i, g in enumerate((U / 2, 0))],
        )
    else:
        W = VectorFunctionSpace(mesh, "CG", 1, dim=2)
        u = Function(W).interpolate(U * as_vector([1 + 0.3 * cos(x), 0.2 * cos(2 * x)]))
        H = (inner(grad(u), grad(u)) / 2 + inner(u, u) ** 2 / (4 * U**2)) / S * dx
        system = HamiltonianSystem(H, u, canonical(W))
    held = [inner(system.u, system.u) * dx] if drawn.held else []
    options = {"restore_invariant": drawn.matched, "fast_path": drawn.fast_path, "conserve": held}
    return system.u, TimeStepper(system, drawn.scheme, t, DT * second, **options)


def final(drawn, made, unit=1.0, second=1.0, origin=0.0, **more):
    """The sorted values of each field at the end, in the usual units."""
    u, stepper = made
    stops = [origin + 0.25 * second] if drawn.stops else []
    history = stepper.run(origin + END * second, drawn.tolerance, stops=stops, **more)
    assert history.drift().max() < 1e-11
    fields = (u.comm.allgather(field.dat.data_ro.ravel()) for field in u.subfunctions)
    return np.concatenate(
        [np.sort(np.concatenate(x)) * second**i / unit for i, x in enumerate(fields)]
    )


@cache
def expected(drawn):
    return final(drawn, build(drawn, IntervalMesh(12, pi, comm=COMM_SELF)))


def assert_close(found, wanted, error):
    assert abs(found - wanted).max() < error * abs(wanted).max()


each_draw = pytest.mark.parametrize("drawn", [draw(seed) for seed in range(14)])


@each_draw
@pytest.mark.grid(most=2)
def test_units(drawn):
    rng = random.Random(str(drawn.equation) + str(drawn.tolerance))
    units = {"unit": 10 ** rng.uniform(-20, 20), "second": 10 ** rng.uniform(-12, 6)}
    assert_close(final(drawn, build(drawn, **units), **units), expected(drawn), drawn.error)


@each_draw
@pytest.mark.grid(most=4)
def test_the_origin_of_time(drawn):
    found = final(drawn, build(drawn, origin=-1000.0), origin=-1000.0)
    assert_close(found, expected(drawn), drawn.error)


@each_draw
@pytest.mark.grid(most=3)
def test_a_save_and_a_load(drawn, tmp_path):
    path, middle = tmp_path / "state.h5", tmp_path / "middle.h5"

    def keep_the_first(_):
        if path.exists() and not middle.exists():
            shutil.copy(path, middle)

    counted = build(drawn)
    final(drawn, counted)
    saving = {"checkpoint": path, "checkpoint_every": counted[1].solver_stats().steps // 2 + 1}
    unbroken = final(drawn, build(drawn), callback=keep_the_first, **saving)
    assert_close(unbroken, expected(drawn), drawn.error)
    resumed = build(drawn, load_mesh(middle))
    resumed[1].load(middle)
    assert 0 < float(resumed[1].t) < END
    assert_close(final(drawn, resumed), unbroken, 1e-11)


@each_draw
@pytest.mark.grid(most=4)
def test_the_factorisation_of_large_problems(drawn, monkeypatch):
    wanted = expected(drawn)
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)
    assert_close(final(drawn, build(drawn)), wanted, drawn.error)


@pytest.mark.parallel(2)
@each_draw
@pytest.mark.grid(most=4)
def test_the_number_of_ranks(drawn):
    assert_close(final(drawn, build(drawn)), expected(drawn), drawn.error)
