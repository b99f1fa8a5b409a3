"""Translates a jaxpr of one tile into LLVM instructions, for `kernel.py`: its loops, reductions and slices.

An array in the jaxpr may have one axis over the cells of the tile, and one over roots. They are told apart by their
lengths. The elementwise operations are inherited from `arithmetic.py`, and `root_loops.py` emits the loops over roots.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from llvmlite import ir

from ..._model.schedules import FACTOR
from ..base import CALLS, Unsupported, aval_of
from .arithmetic import Arithmetic, Value, Vectors, element_type, is_vector, literal
from .root_loops import Accumulation, Code, RootArray, RootLoops, length_of

# Emits a cached computation, given the step, the other inputs, the result's type, and what emits the computation.
Lookup = Callable[[ir.Value, Sequence[ir.Value], ir.Type, Callable[[], ir.Value]], ir.Value]

_SHORT_BODY = 30  # dependent operations; a processor does not look far enough ahead to overlap longer loop bodies
_ARITHMETIC = {"add", "add_any", "sub", "mul", "square", "integer_pow", "max", "min", "select_n"}
_LATENCIES = dict.fromkeys(_ARITHMETIC, 1) | {"div": 4, "sqrt": 6, "exp": 12, "log": 16, "pow": 32}
# For each reduction, the intrinsic that takes it over the lanes, and the binary operation that takes it over roots.
_OVER_LANES = {"reduce_max": "smax", "reduce_min": "smin", "reduce_or": "or", "reduce_and": "and"}
_OVER_ROOTS = {"reduce_sum": "add", "reduce_max": "max", "reduce_min": "min", "reduce_or": "or", "reduce_and": "and"}


class Emitter(Arithmetic):
    """Appends the instructions of jaxprs to an LLVM function. It raises Unsupported for one that it lacks."""

    def __init__(
        self, builder: ir.IRBuilder, vectors: Vectors, root_loops: RootLoops, traced_lanes: int, lookup: Lookup | None
    ) -> None:
        """Emit code for a tile whose axis has the length `traced_lanes` in the jaxprs.

        `lookup` caches a schedule's factor.
        """
        super().__init__(builder, vectors, root_loops)
        self._traced_lanes = traced_lanes
        self._lookup = lookup
        self._factor: tuple[list[ir.Value], Value] | None = None  # the latest, with what it was computed from

    def in_each_cell(self, x: Value, has_roots: bool) -> Code:
        """Return the code of a value with a number for each cell of the tile, and for each root if it `has_roots`."""
        return x.code if self._vectors.lanes_hold_roots and not has_roots else self.vector(x)

    def loop(
        self,
        first: Sequence[Value],
        goes_on: Callable[[list[Value]], Value],
        iterate: Callable[[list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """Emit a while loop, and return its last carry.

        Entries that are vectors at first stay so. Those with roots get an array, which is updated in place.
        """
        builder, root_loops = self._builder, self._root_loops
        arrays = [root_loops.array_like(x.code) for x in first]
        starts = root_loops.emit([x.code for x in first], arrays)
        entry = builder.block
        test, body, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        codes = [array or builder.phi(start.type) for array, start in zip(arrays, starts, strict=True)]
        carried = [Value(code, x.dtype, varies=True) for code, x in zip(codes, first, strict=True)]
        with root_loops.workspace.scope():
            builder.cbranch(*root_loops.emit([goes_on(carried).code], [None]), body, end)
            builder.position_at_end(body)
            pairs = zip(carried, iterate(carried), strict=True)
            afters = root_loops.emit([self.vector(new) if is_vector(old) else new.code for old, new in pairs], arrays)
        for code, start, after in zip(codes, starts, afters, strict=True):
            if isinstance(code, ir.PhiInstr):
                code.add_incoming(start, entry)
                code.add_incoming(after, builder.block)
        builder.branch(test)
        builder.position_at_end(end)
        return carried

    def repeat(self, count: Value, first: Sequence[Value], iterate: Callable[..., Sequence[Value]]) -> list[Value]:
        """Emit a loop that runs `iterate(index, carried)` so many times."""
        zero, one = literal(0, count.dtype), literal(1, count.dtype)
        return self.loop(
            [zero, *first],
            lambda x: self._compare("<", x[0], count),
            lambda x: [self._apply(self._builder.add, x[0], one), *iterate(x[0], x[1:])],
        )[1:]

    def _emit(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        for var in equation.outvars:
            self._roots_of(var)  # refuses any other shape
        if name == "jit" and params["name"] == FACTOR:
            if self._lookup and not any(map(is_vector, inputs)):
                return [self._cached_factor(self._lookup, params["jaxpr"], self._in_memory(inputs))]
            # A factor that is looked up is no product, so one that is computed must not be fused either.
            return [x._replace(factors=None) for x in self.run(params["jaxpr"], inputs)]
        if name in ("while", "scan"):
            return self._emit_loop(equation, inputs)
        if name in _OVER_ROOTS:
            return [self._reduce(equation, *inputs)]
        if name == "slice":
            return [self._slice(equation, *inputs)]
        return super()._emit(equation, inputs)

    def _roots_of(self, var: Var | Literal) -> int:
        """Return the length of a variable's axis over roots, or 0 if it has none. An axis of length 1 is none."""
        sizes = [size for size in aval_of(var).shape if size != 1]
        if self._traced_lanes in sizes:
            sizes.remove(self._traced_lanes)
        if len(sizes) > 1 or 0 in sizes or self._traced_lanes in sizes:
            raise Unsupported(f"an array of shape {aval_of(var).shape} within a tile")
        return sizes[0] if sizes else 0

    def _shaped_as(self, x: Value, var: Var) -> Value:
        """Broadcast a value over the lanes and the roots that a variable has."""
        roots = self._roots_of(var)
        fills_lanes = roots > 0 if self._vectors.lanes_hold_roots else self._traced_lanes in aval_of(var).shape
        code = self.vector(x) if fills_lanes else x.code
        return Value(self._root_loops.broadcast(code, self._vectors.iterations(roots)), x.dtype)

    def _in_memory(self, values: Sequence[Value]) -> list[Value]:
        """Emit all that these values need, so that a loop can read them."""
        codes = self._root_loops.in_memory([x.code for x in values])
        # Of what is known about a value, only that is kept which refers to nothing that is still to be emitted.
        flags = [x.flag if x.flag and isinstance(x.flag.code, ir.Value) else None for x in values]
        return [
            Value(code, x.dtype, x.varies, x.known, flag=flag)
            for x, code, flag in zip(values, codes, flags, strict=True)
        ]

    def _emit_loop(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        params = equation.params
        count = len(inputs) - len(equation.outvars)
        if equation.primitive.name == "scan":
            body = params["jaxpr"]
            pairs = zip([*equation.invars, *equation.outvars], [*body.in_avals, *body.out_avals], strict=True)
            if any(aval_of(var).shape != inner.shape for var, inner in pairs):
                raise Unsupported("a scan over an array")
        elif params["cond_jaxpr"].out_avals[0].shape:
            raise Unsupported("a loop whose length differs between cells")
        fixed = self._in_memory(inputs[:count])
        first = [self._shaped_as(x, var) for x, var in zip(inputs[count:], equation.outvars, strict=True)]
        if equation.primitive.name == "scan":
            return self.repeat(
                literal(params["length"], np.dtype("int32")), first, lambda _, x: self.run(body, fixed + x)
            )
        split = params["cond_nconsts"]
        return self.loop(
            first,
            lambda x: self.run(params["cond_jaxpr"], fixed[:split] + x)[0],
            lambda x: self._loop_body(params["body_jaxpr"], fixed[split:] + x),
        )

    def _reduce(self, equation: JaxprEqn, x: Value) -> Value:
        """Emit a reduction over the roots, over the lanes, or over both."""
        name, (operand,) = equation.primitive.name, equation.invars
        sizes = [aval_of(operand).shape[axis] for axis in equation.params["axes"]]
        if (roots := self._roots_of(operand)) in sizes:
            x = self._accumulate(_OVER_ROOTS[name], x, roots)
        if self._traced_lanes not in sizes:
            return x
        if name not in _OVER_LANES or x.dtype.kind == "f":
            raise Unsupported(f"{name} over the cells")
        if self._vectors.cells == 1:
            return x
        lanes = self.vector(x)
        function = self._intrinsic(f"vector.reduce.{_OVER_LANES[name]}", lanes.type.element, [lanes.type])
        reduced = self._root_loops.apply(lambda code: self._builder.call(function, [code]), [lanes], lanes.type.element)
        return Value(reduced, x.dtype, x.varies)

    def _accumulate(self, name: str, x: Value, roots: int) -> Value:
        """Combine the roots of a value by the binary operation `name`. A sum of products is fused, as in `_add`."""

        def combine(total: ir.Value, *factors: ir.Value) -> ir.Value:
            term = reduce(partial(self._operate, "mul", {}), [Value(code, x.dtype, varies=True) for code in factors])
            return self._operate(name, {}, term, Value(total, x.dtype)).code

        def combine_lanes(code: ir.Value) -> ir.Value:
            """Combine the two halves of a vector until one number is left."""
            while (half := code.type.count // 2) > 0:
                whole = Value(code, x.dtype)
                low, high = (self._shuffle(whole, whole, range(first, first + half)).code for first in (0, half))
                code = combine(low, high)
            return self._builder.extract_element(code, ir.IntType(32)(0))

        lanes_hold_roots = self._vectors.lanes_hold_roots
        factors = x.factors if name == "add" and x.factors else (x,)
        identity = literal(_identity_of(name, x.dtype), x.dtype)
        start = self.vector(identity) if lanes_hold_roots or is_vector(x) else identity.code
        inputs = tuple(each.code for each in factors)
        accumulation = Accumulation(
            combine, inputs, start.type, 0, iterations=self._vectors.iterations(roots), identity=start
        )
        if not lanes_hold_roots:
            return Value(accumulation, x.dtype, x.varies)
        accumulation.last_lanes = roots % self._width
        return Value(self._root_loops.apply(combine_lanes, [accumulation], element_type(x.dtype)), x.dtype, x.varies)

    def _slice(self, equation: JaxprEqn, x: Value) -> Value:
        """Emit a slice of a table, such as the eigenvalues of the bulk."""
        params, roots = equation.params, self._roots_of(equation.outvars[0])
        if not (isinstance(x.code, RootArray) and x.code.is_table) or aval_of(equation.invars[0]).ndim > 1:
            raise Unsupported("a slice within a step")
        if params["strides"] not in (None, (1,)):
            raise Unsupported("a slice with gaps")
        offset = params["start_indices"][0] * x.dtype.itemsize
        return Value(self._root_loops.part_of(x.code, offset, self._vectors.iterations(roots)), x.dtype)

    def _cached_factor(self, lookup: Lookup, factor: ClosedJaxpr, inputs: list[Value]) -> Value:
        """Emit the look-up of a schedule's factor, only once for all the parts of a loop body."""
        codes = [x.code for x in inputs]
        dtype = factor.out_avals[0].dtype
        if self._factor is None or self._factor[0] != codes:
            found = lookup(codes[0], codes[1:], element_type(dtype), lambda: self.run(factor, inputs)[0].code)
            self._factor = codes, Value(found, dtype, varies=True)
        return self._factor[1]

    def _loop_body(self, body: ClosedJaxpr, inputs: list[Value]) -> list[Value]:
        """Emit the body of a loop.

        A short one is finished for one register of lanes before the next, and the processor overlaps these parts.
        LLVM would interleave them itself, and run out of registers.
        """
        depth = max(_depths(body.jaxpr, [0 if x.varies and is_vector(x) else -np.inf for x in inputs]))
        if depth > _SHORT_BODY or any(length_of(x.code) for x in inputs):
            return self.run(body, inputs)
        size = self._width // self._vectors.registers
        narrow = Emitter(
            self._builder,
            self._vectors._replace(width=size, registers=1),
            self._root_loops,
            self._traced_lanes,
            self._lookup,
        )
        parts = []
        for first in range(0, self._width, size):
            own = [self._behind_barrier(self._shuffle(x, x, range(first, first + size))) for x in inputs]
            parts.append(list(map(self._behind_barrier, narrow.run(body, own))))
        return [self._joined(each) for each in zip(*parts, strict=True)]

    def _behind_barrier(self, x: Value) -> Value:
        """Pass a value through an empty instruction that LLVM may not move past another one."""
        of = x.code.type
        fills_a_register = is_vector(x) and of.count * x.dtype.itemsize == self._vectors.register_bytes
        if not (fills_a_register and x.varies and x.dtype.kind == "f"):
            return x
        in_place = f"={self._vectors.constraint},0"
        return x._replace(code=self._builder.asm(ir.FunctionType(of, [of]), "", in_place, [x.code], side_effect=True))


def _depths(jaxpr: Jaxpr, of_inputs: list[float]) -> list[float]:
    """Return the longest chain of operations to each output. It is infinite through a loop, or where lanes meet."""
    depths = dict(zip(jaxpr.invars, of_inputs, strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[float]:
        return [-np.inf if isinstance(var, Literal) else depths.get(var, -np.inf) for var in variables]

    for equation in jaxpr.eqns:
        name, before = equation.primitive.name, read(equation.invars)
        if name in CALLS:
            after = _depths(equation.params[CALLS[name]].jaxpr, before)
        elif name in ("while", "scan") or equation.params.get("axes"):
            return [np.inf] * len(jaxpr.outvars)
        else:
            after = [max(before, default=-np.inf) + _LATENCIES.get(name, 0)] * len(equation.outvars)
        depths |= zip(equation.outvars, after, strict=True)
    return read(jaxpr.outvars)


def _identity_of(name: str, dtype: np.dtype) -> float:
    """Return the number that the binary operation `name` combines with any other to give that other."""
    if dtype.kind == "b":
        least, greatest = 0.0, 1.0
    else:
        least, greatest = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return {"add": 0, "or": 0, "and": -1, "max": least, "min": greatest}[name]
