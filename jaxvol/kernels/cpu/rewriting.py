"""The body of a loop as a flat list of operations, rearranged so that XLA runs it well on a CPU.

XLA leaves what does not change inside a loop, and computes each result of a step in a pass of its
own, repeating all the cheap arithmetic that the results share. In a derivative that is ten times
the work. Here what does not change is done before the loop, and what is shared is done once.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import chain
from types import SimpleNamespace
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.arrays import Fixed, Numeric, Row, Tree
from jaxvol.kernels import vector_math
from jaxvol.kernels.cpu import gate

# XLA never repeats these, so a division by one marks a value as one to keep.
_COSTLY = {"div", "exp", "expm1", "log1p", "pow", "rsqrt", "sqrt"}
_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
# Stands in for the primitive, whose options differ between versions of JAX.
_MULTIPLY = SimpleNamespace(name="mul", bind=lax.mul)
# A shared value is kept once it takes this many cheap operations.
_WORTH_KEEPING = 4


class _Node(NamedTuple):
    """An operation on earlier nodes or, without a primitive, an argument or a constant."""

    is_fixed: bool
    primitive: Any = None
    inputs: tuple[int, ...] = ()
    options: Mapping[str, object] = {}


class FlatFunction(Generic[Fixed, Row, Tree]):
    """The trace of `function(fixed, varying)`, both being pytrees of arrays.

    Custom derivative rules are dropped: differentiate the result only if the function has none.

    Attributes:
        is_flat: False if the function has a loop or a branch. The trace is then of no use.
    """

    def __init__(self, function: Callable[[Fixed, Row], Tree], fixed: Fixed, varying: Row) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(fixed, varying)
        self._tree = jax.tree.structure(shapes)
        self._known: dict[int, Numeric] = dict(enumerate(jax.tree.leaves(fixed)))
        self._varying = range(len(self._known), len(closed.jaxpr.invars))
        self._nodes = [_Node(at in self._known) for at in range(self._varying.stop)]
        self._numbers: dict[Hashable, int] = {}
        self.is_flat = True
        self._outputs = self._read(closed, range(len(self._nodes)))
        self._users = Counter(self._outputs)
        for at in reversed(range(len(self._nodes))):
            if self._users[at]:
                self._users.update(set(self._nodes[at].inputs))

    def __len__(self) -> int:
        """The number of operations left inside the loop."""
        return len(self._operations(fixed=False))

    def reached(self, fixed: Iterable[int], varying: Iterable[int]) -> set[int]:
        """Return the positions of the results that depend on the leaves at these positions."""
        found = {*fixed, *(self._varying[at] for at in varying)}
        for at, node in enumerate(self._nodes):
            if found.intersection(node.inputs):
                found.add(at)
        return {position for position, at in enumerate(self._outputs) if at in found}

    def hoist(self) -> dict[int, Numeric]:
        """Do the fixed part. Return the arrays that the rest reads."""
        values = dict(self._known)
        for at in self._operations(fixed=True):
            values[at] = _apply(self._nodes[at], values)
        inside = (self._nodes[at].inputs for at in self._operations(fixed=False))
        read = {*self._outputs, *chain.from_iterable(inside)} & values.keys()
        return {at: values[at] for at in read if isinstance(values[at], jax.Array)}

    def finish(self, hoisted: dict[int, Numeric], varying: Row) -> Tree:
        """Return the function's results, given those of `hoist`."""
        values = self._known | hoisted
        values.update(zip(self._varying, jax.tree.leaves(varying), strict=True))
        repeated: dict[int, set[int]] = {}
        for at in self._operations(fixed=False):
            node = self._nodes[at]
            value, name = _apply(node, values), node.primitive.name
            work = {at}.union(*(repeated.get(each, ()) for each in node.inputs))
            is_long = len(work) >= _WORTH_KEEPING or name == "log"
            if self._users[at] > 1 and name in _COSTLY:
                work = set()
            elif self._users[at] > 1 and is_long and value.dtype.kind == "f":
                value, work = _kept(value), set()
            values[at], repeated[at] = value, work
        return jax.tree.unflatten(self._tree, [values[at] for at in self._outputs])

    def _operations(self, *, fixed: bool) -> list[int]:
        return [
            at
            for at, node in enumerate(self._nodes)
            if self._users[at] and node.primitive is not None and node.is_fixed == fixed
        ]

    def _read(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        """Add the operations of a jaxpr and of those that it calls. Return its results' nodes."""
        jaxpr = closed.jaxpr
        nodes = dict(zip(jaxpr.invars, arguments, strict=True))
        nodes.update(zip(jaxpr.constvars, map(self._constant, closed.consts), strict=True))

        def node(atom: Any) -> int:
            return self._constant(atom.val) if isinstance(atom, gate.Literal) else nodes[atom]

        for equation in jaxpr.eqns:
            primitive, inputs = equation.primitive, [node(atom) for atom in equation.invars]
            if primitive.name in _CALLS:
                results = self._read(equation.params[_CALLS[primitive.name]], inputs)
            elif primitive.multiple_results:
                self.is_flat = False
                results = [self._constant(0.0)] * len(equation.outvars)
            else:
                results = [
                    self._add(primitive, inputs, equation.params, equation.outvars[0].aval.dtype)
                ]
            nodes.update(zip(equation.outvars, results, strict=True))
        return [node(atom) for atom in jaxpr.outvars]

    def _add(
        self, primitive: Any, inputs: list[int], options: Mapping[str, object], dtype: np.dtype
    ) -> int:
        fixed = [self._nodes[at].is_fixed for at in inputs]
        if primitive is lax.div_p and fixed == [False, True] and dtype.kind == "f":
            inverse = self._add(lax.integer_pow_p, inputs[1:], {"y": -1}, dtype)
            primitive, inputs, options = _MULTIPLY, [inputs[0], inverse], {}
        node = _Node(all(fixed), primitive, tuple(inputs), options)
        return self._number((primitive.name, *inputs, repr(options)), node)

    def _constant(self, value: Numeric) -> int:
        is_number = not isinstance(value, jax.Array) and not np.ndim(value)
        key: Hashable = (type(value).__name__, repr(value)) if is_number else (len(self._nodes),)
        at = self._number(key, _Node(True))
        self._known[at] = value
        return at

    def _number(self, key: Hashable, node: _Node) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self._nodes)
            self._nodes.append(node)
        return self._numbers[key]


def _apply(node: _Node, values: dict[int, Numeric]) -> Array:
    arguments = [values[at] for at in node.inputs]
    if node.primitive is lax.log_p:
        return vector_math.log(jnp.asarray(arguments[0]))
    return node.primitive.bind(*arguments, **node.options)


def _kept(value: Array) -> Array:
    """Divide by a one that XLA cannot see through, and that LLVM then removes."""
    bits = lax.bitcast_convert_type(value, np.dtype(f"i{value.dtype.itemsize}"))
    return value / ((bits | 1) & 1).astype(value.dtype)
