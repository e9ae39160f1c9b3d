"""Firedrakes that are too old, or lack the private names that this one has."""

import builtins
from functools import partial
from types import SimpleNamespace

import pytest
from equations import acoustics, distance, gross_pitaevskii, run_python, values
from firedrake import *

from firedrake_pavf import AVF, PAVF
from firedrake_pavf.backend import internals, versions
from firedrake_pavf.backend.assembly import VectorAssembler

HIDING = """
import builtins
real = builtins.__import__
def hiding(name, scope=None, *arguments, **options):
    ours = (scope or {{}}).get("__name__", "").startswith("firedrake_pavf")
    if ours and name.startswith({0!r}):
        raise ModuleNotFoundError(f"No module named {{name!r}}", name=name)
    return real(name, scope, *arguments, **options)
"""
PRIVATE = ("pyop2", "firedrake.assemble", "firedrake.dmhooks", "firedrake.embedding")


def hide(monkeypatch, *modules):
    """From this package only, since Firedrake itself still needs them."""
    scope = {}
    exec(HIDING.format(modules), scope)
    monkeypatch.setattr(builtins, "__import__", scope["hiding"])


class Without:
    """An object, but for some of its attributes."""

    def __init__(self, whole, *names):
        self._whole, self._names = whole, names

    def __getattr__(self, name):
        if name in self._names:
            raise AttributeError(f"no attribute {name!r}")
        return getattr(self._whole, name)

    def __repr__(self):
        return repr(self._whole)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("modules", [("pyop2",), ("pyop2.compilation",)])
@pytest.mark.parametrize(
    "equation, scheme", [(gross_pitaevskii, PAVF()), (acoustics, AVF(order=4))]
)
@pytest.mark.grid
@pytest.mark.sweep(only=["acoustics"])
def test_runs_are_the_same_without_private_modules(monkeypatch, modules, equation, scheme):
    mesh = SquareMesh(3, 3, pi)
    usual = equation(mesh=mesh)
    expected = usual.stepper(scheme, 0.02).run(0.1)
    hide(monkeypatch, *modules)
    case = equation(mesh=mesh)
    history = case.stepper(scheme, 0.02).run(0.1)
    assert distance(case.u, usual.u) < 1e-12
    assert history.invariant == pytest.approx(expected.invariant, rel=1e-13)


def test_the_import_needs_no_private_module():
    code = HIDING.format(PRIVATE) + "builtins.__import__ = hiding\nimport firedrake_pavf"
    assert run_python("-c", code).returncode == 0


def test_a_newer_firedrake_that_lacks_an_essential_name():
    code = "import firedrake; del firedrake.get_interpolator; import firedrake_pavf"
    last_line = run_python("-c", code, check=False).stderr.splitlines()[-1]
    assert "lacks something that firedrake_pavf needs" in last_line
    assert "get_interpolator" in last_line and "from 2026.4 to 2026.10" in last_line


@pytest.mark.parametrize("version", ["0.14.dev0", "2025.10.2", "2026.3"])
def test_a_firedrake_that_is_too_old(monkeypatch, version):
    monkeypatch.setattr(versions.metadata, "version", lambda _: version)
    with pytest.raises(ImportError, match=f"Firedrake {version} is too old.*from 2026.4 to"):
        versions.require_firedrake()


@pytest.mark.parametrize(
    "version", ["2026.4.0", "2026.10.1", "2027.4.0.dev0", "of unknown version"]
)
def test_other_versions_are_tried(monkeypatch, version):
    monkeypatch.setattr(versions, "installed_version", lambda: version)
    assert versions.require_firedrake() is None


@pytest.mark.parallel([1, 2])
def test_an_assembler_with_no_loops_to_show(monkeypatch):
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    form, new = TestFunction(V) * dx, internals.form_assembler
    monkeypatch.setattr(
        "firedrake_pavf.backend.assembly.form_assembler",
        lambda *arguments, **options: Without(new(*arguments, **options), "parloops"),
    )
    assert VectorAssembler(form, None)() == pytest.approx(values(assemble(form)))


@pytest.mark.parallel(2)
def test_a_write_through_a_kept_array_reaches_the_other_rank():
    u = Function(FunctionSpace(UnitSquareMesh(3, 3), "CG", 1))
    kept, expire = u.dat.data, internals.halo_expiry(u)
    assert assemble(u * dx) == 0
    kept[:] = 2
    expire()
    assert assemble(u * dx) == pytest.approx(2)


def test_restricted_spaces():
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    assert internals.is_restricted(RestrictedFunctionSpace(V, boundary_set=[1]))
    assert not internals.is_restricted(V)


def test_values_that_cannot_be_iterated_over_are_named():
    with pytest.raises(ImportError, match="needs for the values of Functions"):
        internals.dats(SimpleNamespace(dat=object()))


def test_conditions_need_nothing_that_the_previous_release_lacks(monkeypatch):
    W = VectorFunctionSpace(mesh := UnitSquareMesh(2, 2), "CG", 1) * FunctionSpace(mesh, "CG", 1)
    bc = Without(DirichletBC(W.sub(0).sub(1), 0, 1), "parent_function_space")
    assert internals.enclosing_spaces(bc) == [W.sub(0).sub(1), W.sub(0), W]


def test_data_that_might_move_unseen_are_refused(monkeypatch):
    bc = DirichletBC(FunctionSpace(UnitIntervalMesh(2), "CG", 1), 0, 1)
    monkeypatch.setattr(DirichletBC, "function_arg", property(lambda bc: bc._function_arg))
    with pytest.raises(ImportError, match="needs for Dirichlet conditions"):
        internals.boundary_expression(bc)


def test_a_feature_with_no_substitute_is_named(monkeypatch):
    V = FunctionSpace(UnitSquareMesh(1, 1), "RT", 1)
    hide(monkeypatch, *PRIVATE)
    for feature, call in [
        ("assembly", partial(internals.form_assembler, TestFunction(V)[0] * dx)),
        ("function spaces", partial(internals.is_restricted, Without(V, "boundary_set"))),
        ("the values of Functions", partial(internals.owned_size, Without(V, "dof_dset"))),
        ("checkpoints of this element", partial(internals.discontinuous_embedding, V)),
        ("checkpoints", partial(internals.owned_cell_nodes, Without(V, "cell_node_map"))),
        ("checkpoints", partial(internals.most_nodes_on_an_entity, Without(V, "finat_element"))),
        ("checkpoints", partial(internals.saved_ranks, object())),
        ("forms with several labels", partial(internals.labelled_entities, object(), "cell", 1)),
        ("this preconditioner, unless fast_path=False", internals.solver_context(None).__enter__),
    ]:
        with pytest.raises(ImportError, match=f"needs for {feature}: .*Use a Firedrake from"):
            call()
