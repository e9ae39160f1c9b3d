"""What all the nodes of one system share."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from firedrake import Constant, Function
from ufl import Form
from ufl.classes import Expr

from ..backend.vectors import scalar, write
from ..backend.watching import inputs
from ..solvers.planner import Planner
from ..stepping.manifold.manifold import Manifold
from .graph import Node

Settings = Sequence[tuple[Constant | Function, float]]
Kept = TypeVar("Kept")
_MOST_KEPT = 32  # several times what a run needs, so that only those of replaced solvers go


class AdjointCache:
    """Keeps the forms, kernels and solvers that derivatives have needed lately."""

    def __init__(self, planner: Planner) -> None:
        self.planner = planner.for_derivatives()
        self._kept = dict[Hashable, Any]()

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        self._kept[key] = found = self._kept.pop(key) if key in self._kept else make()
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return found


class LinearisationPoint:
    """The user's Functions hold the right values, and those in `parameters` vary."""

    def __init__(
        self, manifold: Manifold, adjoint_cache: AdjointCache, parameters: Mapping[Function, Node]
    ) -> None:
        self.manifold = manifold
        system = manifold.system
        self.system = system
        self.planner = adjoint_cache.planner
        self._adjoint_cache = adjoint_cache
        self.parameters = dict(parameters)
        self.size = system.stepped.size
        self._usual: dict[Function | Constant, float] = {}

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        return self._adjoint_cache.get((self.system, key), make)

    def varies_in(self, *forms: Form | Expr) -> bool:
        """Whether a parameter occurs in forms or expressions that are the system's own."""
        known = self.kept("inputs", dict[int, tuple[Any, set[Any]]])
        for form in forms:
            if id(form) not in known:
                known[id(form)] = form, set(inputs([form]))
        return any(not known[id(form)][1].isdisjoint(self.parameters) for form in forms)

    def at(self, time: float, dt: float | None = None) -> Settings:
        system = self.system
        return [(system.time.clock, time), *([] if dt is None else [(system.time.dt, dt)])]

    def put(self, settings: Iterable[tuple[Function | Constant, float]]) -> None:
        for constant, value in settings:
            if (present := scalar(constant)) != value:
                self._usual.setdefault(constant, present)
                write(constant, np.array([value]))

    @contextmanager
    def in_use(self) -> Iterator["LinearisationPoint"]:
        """Undoes all settings at the end."""
        try:
            yield self
        finally:
            self.put(list(self._usual.items()))
