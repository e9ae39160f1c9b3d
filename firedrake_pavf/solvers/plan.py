"""Every decision on how one problem is solved. `Planner` makes them."""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Flag, auto
from typing import NamedTuple

from firedrake import VectorSpaceBasis
from firedrake.functionspaceimpl import WithGeometry
from ufl import Form

from .options import Options, Usage
from .problems.layout import Conditions, Layout

# Columns of a printed account.
_TOPIC = 16
_WIDTH = 100


class Task(NamedTuple):
    """What is to be solved: a step in so many stages, for a u in this space."""

    space: WithGeometry
    conditions: Conditions
    linear: bool
    stages: int = 1
    needs_mu: str = ""  # why the operator does not eliminate μ, if it does not
    nodal_mu: bool = False  # whether H does, because μ is a constant matrix times u
    diagonal: bool = False  # whether the matrix is
    apart: bool = False  # whether δ and μ have a problem each
    exact: str = ""  # why its solves cannot be inexact, if so


class Decision(NamedTuple):
    topic: str
    choice: str
    reason: str = ""


def account(decisions: Iterable[Decision]) -> str:
    """A line for each choice, and one below it for its reason."""

    def paragraph(head: str, text: str) -> str:
        indents = {"initial_indent": head.ljust(_TOPIC), "subsequent_indent": " " * _TOPIC}
        return textwrap.fill(text, _WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]

    lines = []
    for topic, choice, reason in decisions:
        lines += [paragraph(topic, choice), *([paragraph("", f"({reason})")] if reason else [])]
    return "\n".join(lines)


class Candidate(Flag):
    """The preconditioners that may be tried, besides that of the whole single-stage matrix."""

    BORROWED = auto()  # the one of the run's main solver
    DIAGONALISATION = auto()  # one for each eigenvalue of the stages
    ON_CELLS = auto()  # one without the varying terms between cells
    ALL_STAGES = auto()  # a factorisation of all stages


class ForFiredrake(NamedTuple):
    """The user's arguments that only Firedrake's own solver takes."""

    appctx: dict[str, object] | None
    Jp: Callable[[Form], Form] | None
    near_nullspace: Callable[[WithGeometry], VectorSpaceBasis] | None


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How one problem is solved, with the reason for each decision."""

    # The formulation.
    layout: Layout
    keeps_mu: bool
    mat_type: str

    # The iteration.
    for_firedrake: ForFiredrake | None  # if that drives it, with `iteration` and `factors[0]`
    iteration: Options  # for the SNES and its KSP
    newton: bool
    inexact: bool  # whether solves stop at an error that the step's own error decides
    at_once: bool  # whether a problem that exact factors solve may do without the SNES
    stationary: bool  # whether a nonlinear solve first tries to do without it
    simplified_iterations: int  # the most that an inexact solve may take without it
    tolerances: tuple[float, float]  # the loosest that the user set: relative and absolute
    loose: bool  # whether any of the user's tolerances can stop a solve short of round-off

    # The preconditioners. Each set of options is tried if the one before fails.
    factors: tuple[Options, ...]
    exact_factors: tuple[Options, ...]  # the same, for a matrix that never changes
    set_up_by: "Plan | None"  # a solver of Firedrake's, for one that reads forms or a hierarchy
    keeps: bool  # from one solve to the next
    lagged: bool  # whether PETSc keeps a matrix of its own accord
    candidates: Candidate

    # The check.
    checks_residual: bool
    reluctant_scaling: bool
    direct: bool  # whether the options leave a direct solver as robust as it is by default
    usual_iteration: bool  # whether they leave the methods of the SNES and the KSP alone

    # What is handed on as it came.
    prefix: str | None
    form_compiler_parameters: Mapping[str, object]

    chosen: tuple[str, ...]  # the user's options that differ from the defaults
    usage: Usage
    decisions: Mapping[str, Decision]  # by topic

    @property
    def by_firedrake(self) -> bool:
        """Whether Firedrake's own solver drives it."""
        return self.for_firedrake is not None
