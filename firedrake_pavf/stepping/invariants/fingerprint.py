"""Telling whether a saved state belongs to the present equation."""

from ... import roundoff
from ...backend.assembly import VectorAssembler
from ...backend.vectors import summed
from ...structure.probes import Probe
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.run_state import RunState
from .invariant import Invariant

Fingerprint = list[tuple[float, ...]]


def fingerprint(system: SemiDiscreteSystem, invariant: Invariant, state: RunState) -> Fingerprint:
    """Numbers that change if the equation does, each with the scale of its round-off."""
    values = state.values
    k = len(invariant.fields)
    energy = invariant.at([values] * k, state.time - (k - 1) / 2 * state.dt)
    prints: Fingerprint = [(energy, invariant.magnitude(values))]
    # Values of the forms do not depend on how the mesh is numbered, as matrix entries do.
    images = [
        Probe(form, system.u, system.boundary.free, system.parameters)(state.levels[0])
        for form in (system.forms.operator, system.forms.mass, system.forms.dissipation)
        if not form.empty()
    ]
    if not system.forms.forcing.empty():
        images.append(VectorAssembler(system.forms.forcing, system.parameters)())
    for image in images:
        terms = image * state.levels[-1]
        prints.append(tuple(summed(system.comm, [terms.sum(), abs(terms).sum()]).tolist()))
    if data := system.boundary_mu.data:
        mu = data.lift(state.time)
        terms = Probe(system.forms.mass, system.u, ~data.free, system.parameters)(mu) * mu
        size = float(summed(system.comm, terms.sum()))
        prints.append((size, size))
    misfit = system.norms(system.boundary.imposed(values, state.time) - values)
    return [*prints, *zip(misfit.tolist(), system.norms(values).tolist(), strict=True)]


def agree(first: Fingerprint, second: Fingerprint) -> bool:
    pairs = zip(first, second, strict=True)
    return len(first) == len(second) and not any(
        abs(x - y) > roundoff.ACCUMULATED * max(a, b) for (x, a), (y, b) in pairs
    )
