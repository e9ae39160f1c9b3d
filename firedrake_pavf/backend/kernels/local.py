"""The kernel for one cell or facet, which is a plain sequence of assignments in loops."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar

import loopy
import numpy as np
from pymbolic import primitives

if TYPE_CHECKING:
    from islpy import BasicSet

Key = TypeVar("Key")
_TYPES = {
    "float64": "double",
    **{f"{sign}int{bits}": f"{sign}int{bits}_t" for sign in ("", "u") for bits in (8, 32, 64)},
}
_MOST_ON_THE_STACK = 2**16  # numbers in one array; a usual stack holds 2²⁰
_AS_IN_C = "pow sqrt exp log cos sin tan cosh sinh tanh acos asin atan atan2 erf"
_FUNCTIONS = {"abs": "fabs", "min": "fmin", "max": "fmax"} | {f: f for f in _AS_IN_C.split()}
_CHAINS = {
    primitives.Sum: " + ",
    primitives.Product: " * ",
    primitives.LogicalAnd: " && ",
    primitives.LogicalOr: " || ",
}


def c_type(dtype: np.dtype) -> str:
    return _known(_TYPES, np.dtype(dtype).name)


def storage(size: int) -> str:
    """The storage class of an array. A cell's matrix for 100 species would overflow the stack."""
    return "static " if size > _MOST_ON_THE_STACK else ""


def c_function(program: loopy.TranslationUnit) -> str:
    """The parameters and the body of a function. Its first argument is the only one it writes."""
    kernel = program.default_entrypoint
    parameters = [
        f"{'const ' if index else ''}{c_type(arg.dtype.numpy_dtype)} *restrict {arg.name}"
        for index, arg in enumerate(kernel.args)
    ]
    temporaries = [kernel.temporary_variables[name] for name in sorted(kernel.temporary_variables)]
    printer = _Printer({array.name: array.shape for array in (*kernel.args, *temporaries)})
    lines = [*map(_declaration, temporaries), *_statements(kernel, printer)]
    return "\n".join([f"({', '.join(parameters)}) {{", *lines, "}"])


def _declaration(temporary: loopy.TemporaryVariable) -> str:
    size = f"[{math.prod(temporary.shape)}]" if temporary.shape else ""
    head = f"{c_type(temporary.dtype.numpy_dtype)} {temporary.name}{size}"
    if temporary.initializer is None:
        return f"{storage(math.prod(temporary.shape))}{head};"
    values = ", ".join(map(_number, temporary.initializer.ravel().tolist()))
    return f"static const {head} = {{{values}}};"


def _statements(kernel: loopy.LoopKernel, printer: "_Printer") -> Iterator[str]:
    extents = dict(_extents(kernel.domains))  # with each loop before those inside it
    depth = {name: place for place, name in enumerate(extents)}
    done: set[str] = set()
    opened: list[str] = []
    unused = set(extents)
    for instruction in kernel.instructions:
        if isinstance(instruction, loopy.CInstruction) and not instruction.code:
            continue
        in_order = instruction.depends_on <= done and not instruction.predicates
        if not (in_order and isinstance(instruction, loopy.Assignment)):
            raise NotImplementedError(f"the instruction {instruction.id}")
        done.add(instruction.id)
        loops = sorted(instruction.within_inames, key=depth.__getitem__)
        while opened != loops[: len(opened)]:
            opened.pop()
            yield "}"
        for index in loops[len(opened) :]:
            if index not in unused:
                raise NotImplementedError(f"the loop over {index}, which is in several pieces")
            unused.remove(index)
            opened.append(index)
            yield f"for (int {index} = 0; {index} < {extents[index]}; {index}++) {{"
        yield f"{printer(instruction.assignee)} = {printer(instruction.expression)};"
    yield "}" * len(opened)


def _extents(domains: Iterable["BasicSet"]) -> Iterator[tuple[str, int]]:
    for domain in domains:
        names = domain.get_var_dict()
        indices = domain.to_set()
        if len(names) > 1 or (names and not indices.dim_min_val(0).is_zero()):
            raise NotImplementedError(f"the loop over {domain}")
        yield from ((name, indices.dim_max_val(0).to_python() + 1) for name in names)


class _Printer:
    """Writes expressions in C, with each array flattened."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._shapes = shapes

    def __call__(self, node: primitives.ExpressionNode) -> str:
        match node:
            case primitives.Variable():
                return node.name
            case primitives.Subscript(aggregate=primitives.Variable(name=name)):
                return f"{name}[{self._offset(node.index_tuple, self._shapes[name])}]"
            case int() | float() | np.number():
                return _number(node)
            case primitives.Quotient():
                return f"((double) {self(node.numerator)} / {self(node.denominator)})"
            case primitives.Call():
                arguments = ", ".join(map(self, node.parameters))
                return f"{_known(_FUNCTIONS, node.function.name)}({arguments})"
            case primitives.Comparison():
                return f"({self(node.left)} {node.operator} {self(node.right)})"
            case primitives.LogicalNot():
                return f"(!{self(node.child)})"
            case primitives.If():
                return f"({self(node.condition)} ? {self(node.then)} : {self(node.else_)})"
        return f"({_known(_CHAINS, type(node)).join(map(self, node.children))})"

    def _offset(self, indices: tuple[Hashable, ...], shape: tuple[int, ...]) -> str:
        if len(indices) != len(shape):
            raise NotImplementedError("a part of an array")
        strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        terms = (f"{stride} * {self(i)}" for stride, i in zip(strides, indices, strict=True))
        return " + ".join(terms)


def _number(value: object) -> str:
    if isinstance(value, int | np.integer):
        return str(int(value))
    if not (isinstance(value, float) and math.isfinite(value)):
        raise NotImplementedError(f"the number {value}")
    return repr(float(value))


def _known(table: Mapping[Key, str], key: Key) -> str:
    if key not in table:
        raise NotImplementedError(str(key))
    return table[key]
