"""Keys for scalar expressions that do not depend on how UFL arranged their trees.

UFL sorts the operands of sums and products by when their Functions were created, and by the
present values of their Constants.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

from ufl import classes as c
from ufl.classes import Expr
from ufl.corealg.dag_traverser import DAGTraverser

from .forms import operands


class Key(NamedTuple):
    """What an expression says, however its tree is arranged.

    `shape` can be ordered, and takes all Constants and all Functions for alike. `identity` tells
    them apart, but its order means nothing.
    """

    shape: tuple[Hashable, ...]
    identity: int


class Content(DAGTraverser):
    """Map a scalarised expression to its `Key`."""

    def __init__(self, u: c.Coefficient) -> None:
        super().__init__(compress=False)
        self._u = u
        self._identities: dict[Hashable, int] = {}
        self._shapes: dict[Hashable, tuple[Hashable, ...]] = {}

    def process(self, o: c.Expr) -> Key:
        if isinstance(o, c.RealValue | c.Zero):
            return self._key("", float(o), [])
        if isinstance(o, c.Terminal | c.BaseFormOperator):
            return self._key(self._label(o), 0, [], o)
        if not isinstance(o, c.Sum | c.Product):
            return self._key(type(o).__name__, 0, list(map(self, o.ufl_operands)))
        parts = operands(o, type(o))
        numbers = sorted(float(x) for x in parts if isinstance(x, c.RealValue))
        number = math.fsum(numbers) if isinstance(o, c.Sum) else math.prod(numbers)
        others = sorted(self(x) for x in parts if not isinstance(x, c.RealValue))
        return self._key(type(o).__name__, number, others)

    def _label(self, o: c.Expr) -> str:
        if isinstance(o, c.MultiIndex):
            return str(o)
        if isinstance(o, c.Coefficient | c.BaseFormOperator):
            return "u" if o is self._u else "Function"
        return type(o).__name__

    def _key(self, label: str, number: float, keys: list[Key], terminal: Expr = None) -> Key:
        # Equal shapes are made one object, so that comparing them does not walk their trees.
        shapes = tuple(key.shape for key in keys)
        shape = self._shapes.setdefault((label, number, *map(id, shapes)), (label, number, shapes))
        content = (label, number, terminal, *(key.identity for key in keys))
        return Key(shape, self._identities.setdefault(content, len(self._identities)))
