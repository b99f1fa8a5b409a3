"""Emits the loops over a vector of roots for `emitter.py`, fused into as few as the sums between them allow.

The lanes of a register hold different cells, as they do for scalars, and a loop goes through the roots one by one. So a
sum over the roots is an ordinary addition in each lane, whose order does not depend on the processor. With a long
vector of roots, the lanes instead hold consecutive roots of one cell, and an iteration takes as many as there are
lanes. Every `length` in this module counts iterations.

An operation on roots is not emitted when the emitter meets it. It becomes a `Node` of a graph, and so does all that
depends on it. When values are needed, `RootLoops.emit` cuts that graph into *passes* over the roots. A pass ends only
where a sum must be complete before the next operation, so a step of GD takes one and a step of Muon two.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeAlias

from llvmlite import ir

from ..batching import ceil_div

INDEX = ir.IntType(64)
ALIGNMENT = 64  # bytes: a cache line, which is also the widest register
# One running sum over many thousand roots would gather their rounding errors.
_TERMS_PER_PARTIAL_SUM = 128


@dataclass(frozen=True, eq=False)
class RootArray:
    """A vector of roots in memory."""

    address: ir.Value
    type: ir.Type  # of what one iteration reads: a vector over the lanes, or one number for all of them
    length: int
    stride: ir.Value  # bytes from one iteration to the next
    is_table: bool = False  # all cells share it, and it never changes


@dataclass(eq=False)
class Node:
    """An operation that is still to be emitted."""

    instruction: Callable[..., ir.Value]  # emits it, given the code of the inputs
    inputs: tuple["Code", ...]
    type: ir.Type
    length: int  # 0 if it has one value for each cell
    result: ir.Value | None = None  # of one without roots, once it has been emitted


@dataclass(eq=False)
class Accumulation(Node):
    """A reduction over roots. Its instruction takes the total so far, and then the inputs or else a partial total."""

    iterations: int = 0
    identity: ir.Value | None = None
    last_lanes: int = 0  # if not 0, only so many lanes count in the last iteration


Code: TypeAlias = ir.Value | RootArray | Node
_Store = tuple[Node, RootArray]


def length_of(code: Code) -> int:
    """Return the length of a loop over the roots of a value, or 0 if it has one number for each cell."""
    return code.length if isinstance(code, RootArray | Node) else 0


def stored_type(of: ir.Type) -> ir.Type:
    """Return the type in which values of this type lie in memory, where a truth value takes a byte."""
    if isinstance(of, ir.VectorType):
        return ir.VectorType(stored_type(of.element), of.count)
    return ir.IntType(8) if of == ir.IntType(1) else of


def load(builder: ir.IRBuilder, address: ir.Value, of: ir.Type) -> ir.Value:
    code = builder.load(address, typ=stored_type(of), align=1)
    return code if code.type == of else builder.icmp_unsigned("!=", code, code.type(None))


def store(builder: ir.IRBuilder, address: ir.Value, code: ir.Value) -> None:
    of = stored_type(code.type)
    builder.store(code if of == code.type else builder.zext(code, of), address, align=1)


class RootLoops:
    """Emits the operations on roots of one LLVM function, and allocates their memory from its workspace."""

    def __init__(self, builder: ir.IRBuilder, workspace: ir.Value, tables: ir.Value) -> None:
        """Begin after a function's prologue. `workspace` is for the tile's arrays, and `tables` for shared ones."""
        self._builder = builder
        self.workspace, self.tables = _Arena(builder, workspace), _Arena(builder, tables)
        self._tabulated: dict[Hashable, RootArray] = {}
        self._prologue, self._first_block = builder.block, builder.append_basic_block()
        builder.position_at_end(self._first_block)

    def finish(self) -> None:
        """End the prologue of the function, to which the computation of tables has been appended."""
        self._builder.position_at_end(self._prologue)
        self._builder.branch(self._first_block)

    def apply(self, instruction: Callable[..., ir.Value], inputs: Sequence[Code], of: ir.Type) -> Code:
        """Emit an instruction whose result has the type `of`, or defer it if an input is still to come."""
        inputs = tuple(map(_emitted, inputs))
        if any(isinstance(code, RootArray | Node) for code in inputs):
            return Node(instruction, inputs, of, max(map(length_of, inputs)))
        return instruction(*inputs)

    def broadcast(self, code: Code, length: int) -> Code:
        """Return a value with roots for a loop of this length, repeated if it has none."""
        return code if length_of(code) == length else Node(_same, (code,), code.type, length)

    def part_of(self, table: RootArray, offset: int, length: int) -> Code:
        """Return the part of a table that begins so many bytes into it. With a `length` of 0, return one number."""
        with self._in_prologue():
            address = self._builder.gep(table.address, [INDEX(offset)], source_etype=ir.IntType(8))
            if length:
                return replace(table, address=address, length=length)
            return load(self._builder, address, getattr(table.type, "element", table.type))

    def emit(self, codes: Sequence[Code], into: Sequence[RootArray | None]) -> list[ir.Value | RootArray]:
        """Emit all that these values still need, and return them. Those with roots are stored into their arrays.

        The arrays may be ones that the values are computed from.
        """
        stores = [
            (Node(_same, (code,), array.type, array.length), array)
            for code, array in zip(codes, into, strict=True)
            if array is not None and code is not array
        ]
        scalars = [code for code, array in zip(codes, into, strict=True) if array is None]
        with self.workspace.scope():
            self._emit_graph(
                _topologically_sorted([*scalars, *(node for node, _ in stores)], self._with_tables), stores
            )
        return [array or _emitted(code) for code, array in zip(codes, into, strict=True)]

    def in_memory(self, codes: Sequence[Code]) -> list[ir.Value | RootArray]:
        """Emit values, and give those with roots an array unless they have one."""
        codes = list(map(self._as_table, codes))
        return self.emit(codes, [code if isinstance(code, RootArray) else self.array_like(code) for code in codes])

    def array_like(self, code: Code) -> RootArray | None:
        """Allocate an array for a value, or return None if it has no roots."""
        return self.workspace.array(code.type, length_of(code)) if length_of(code) else None

    def _emit_graph(self, nodes: list[Node], stores: list[_Store]) -> None:
        passes = _assign_passes(nodes, [node for node, _ in stores])
        last_read: dict[Code, int] = defaultdict(int)
        for node in nodes:
            for code in node.inputs:
                if length_of(code):
                    last_read[code] = max(last_read[code], passes[node])

        # An array is overwritten only in the last pass that reads it, and its new values wait until then.
        due = defaultdict(list)
        for node, array in stores:
            last_read[node] = max(passes[node], last_read[array])
            due[last_read[node], array.length].append((node, array))
        spilled = {}
        for node in nodes:
            if node.length and last_read[node] > passes[node]:
                spilled[node] = self.workspace.array(node.type, node.length)
                due[passes[node], node.length].append((node, spilled[node]))

        for current in range(max(passes.values(), default=-1) + 1):
            by_length = defaultdict(list)
            for node in (node for node in nodes if passes[node] == current):
                if length := node.iterations if isinstance(node, Accumulation) else node.length:
                    by_length[length].append(node)
                else:
                    node.result = node.instruction(*map(_emitted, node.inputs))
            for length in sorted({*by_length, *(length for at, length in due if at == current)}):
                self._emit_pass(length, by_length[length], due[current, length], spilled)

    def _emit_pass(self, length: int, nodes: list[Node], stores: list[_Store], spilled: dict[Node, RootArray]) -> None:
        """Emit one loop over the roots. `spilled` has the arrays of the nodes that earlier passes have computed."""
        builder = self._builder
        accumulations = [node for node in nodes if isinstance(node, Accumulation)]
        identities = [accumulation.identity for accumulation in accumulations]

        def visit_root(index: ir.Value, totals: list[ir.Value]) -> list[ir.Value]:
            values: dict[Code, ir.Value] = dict(zip(accumulations, totals, strict=True))

            def read(code: Code) -> ir.Value:
                if not length_of(code):
                    return _emitted(code)
                if code not in values:
                    array = spilled[code] if isinstance(code, Node) else code
                    values[code] = load(builder, _address(builder, array, index), array.type)
                return values[code]

            for node in nodes:
                total = [values[node]] if isinstance(node, Accumulation) else []
                values[node] = node.instruction(*total, *map(read, node.inputs))
            for code, array in [(read(node), array) for node, array in stores]:  # every load comes before any store
                store(builder, _address(builder, array, index), code)
            return [
                _without_padding(builder, accumulation, index, total, values[accumulation])
                for accumulation, total in zip(accumulations, totals, strict=True)
            ]

        def visit_span(span: int, first: ir.Value, stop: ir.Value) -> list[ir.Value]:
            """Visit at most `span` roots, as a tree of partial sums."""
            part = span // _TERMS_PER_PARTIAL_SUM

            def visit_part(start: ir.Value, totals: list[ir.Value]) -> list[ir.Value]:
                end = builder.add(start, INDEX(part))
                partials = visit_span(part, start, builder.select(builder.icmp_signed("<", end, stop), end, stop))
                return [
                    accumulation.instruction(*pair)
                    for accumulation, *pair in zip(accumulations, totals, partials, strict=True)
                ]

            return self._counted_loop(first, stop, part, identities, visit_root if part == 1 else visit_part)

        span = _TERMS_PER_PARTIAL_SUM
        while span < length and accumulations:
            span *= _TERMS_PER_PARTIAL_SUM
        for accumulation, total in zip(accumulations, visit_span(span, INDEX(0), INDEX(length)), strict=True):
            accumulation.result = total

    def _counted_loop(
        self,
        first: ir.Value,
        stop: ir.Value,
        step: int,
        carry: Sequence[ir.Value],
        iterate: Callable[[ir.Value, list[ir.Value]], list[ir.Value]],
    ) -> list[ir.Value]:
        """Emit a loop that runs `iterate(index, carry)` at least once, and return the last carry."""
        builder = self._builder
        entry, body, end = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        phis = [builder.phi(code.type) for code in (first, *carry)]
        after = iterate(phis[0], phis[1:])
        index = builder.add(phis[0], INDEX(step))
        for phi, before, later in zip(phis, (first, *carry), (index, *after), strict=True):
            phi.add_incoming(before, entry)
            phi.add_incoming(later, builder.block)
        builder.cbranch(builder.icmp_signed("<", index, stop), body, end)
        builder.position_at_end(end)
        return after

    def _with_tables(self, node: Node) -> tuple[Code, ...]:
        """Replace the inputs of a node that follow from tables alone by tables, and return its inputs."""
        if _table_key(node) is None:
            node.inputs = tuple(map(self._as_table, node.inputs))
        return node.inputs

    def _as_table(self, code: Code) -> Code:
        """Return a table in the place of a node that follows from tables alone. It is computed once for all tiles."""
        if not isinstance(code, Node) or (key := _table_key(code)) is None:
            return code
        if key not in self._tabulated:
            with self._in_prologue():
                table = self._tabulated[key] = replace(self.tables.array(code.type, code.length), is_table=True)
                self._emit_pass(
                    code.length, _topologically_sorted([code], lambda node: node.inputs), [(code, table)], {}
                )
        return self._tabulated[key]

    @contextmanager
    def _in_prologue(self) -> Iterator[None]:
        """Append what is emitted in this context to the prologue of the function."""
        block = self._builder.block
        self._builder.position_at_end(self._prologue)
        yield
        self._prologue = self._builder.block
        self._builder.position_at_end(block)


class _Arena:
    """Allocates arrays one after another from a piece of memory."""

    def __init__(self, builder: ir.IRBuilder, address: ir.Value) -> None:
        self._builder = builder
        self._address = address
        self._used = 0
        self.size = 0  # bytes that the memory must have

    def array(self, of: ir.Type, length: int) -> RootArray:
        root_bytes = _bytes_of(stored_type(of))
        address = self._builder.gep(self._address, [INDEX(self._used)], source_etype=ir.IntType(8))
        self._used += ceil_div(length * root_bytes, ALIGNMENT) * ALIGNMENT
        self.size = max(self.size, self._used)
        return RootArray(address, of, length, INDEX(root_bytes))

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Take back the arrays that are allocated in this context when it ends."""
        used = self._used
        yield
        self._used = used


def _without_padding(
    builder: ir.IRBuilder, accumulation: Accumulation, index: ir.Value, before: ir.Value, after: ir.Value
) -> ir.Value:
    """Return an accumulation's total after an iteration, in which the lanes beyond the last root add nothing."""
    if not accumulation.last_lanes:
        return after
    flags = ir.VectorType(ir.IntType(1), after.type.count)
    is_last = builder.icmp_signed("==", index, INDEX(accumulation.iterations - 1))
    has_root = builder.select(
        is_last, flags([lane < accumulation.last_lanes for lane in range(flags.count)]), flags(True)
    )
    return builder.select(has_root, after, before)


def _assign_passes(nodes: list[Node], stored: list[Node]) -> dict[Node, int]:
    """Return the index of the pass that computes each node. A node without roots is computed just before its pass.

    Sums and stored values come as early as they can. Any other value with roots waits for the first pass that reads it.
    """
    passes: dict[Node, int] = {}
    for node in nodes:
        ready = (passes[code] + isinstance(code, Accumulation) for code in node.inputs if code in passes)
        passes[node] = max(ready, default=0)
    first_read = {node: passes[node] for node in stored}
    for node in reversed(nodes):
        if node.length:
            passes[node] = first_read[node]
        for code in node.inputs:
            if code in passes:
                first_read[code] = min(first_read.get(code, passes[node]), passes[node])
    return passes


def _topologically_sorted(codes: Sequence[Code], inputs_of: Callable[[Node], Sequence[Code]]) -> list[Node]:
    """Return the nodes that these values still need, each after its inputs."""
    ordered, seen = [], set()
    stack = [(code, False) for code in reversed(codes)]  # recursion would not reach through 30 rounds of Muon
    while stack:
        code, has_inputs = stack.pop()
        if has_inputs:
            ordered.append(code)
        elif isinstance(code, Node) and code.result is None and code not in seen:
            seen.add(code)
            stack += [(code, True), *((each, False) for each in reversed(inputs_of(code)))]
    return ordered


def _table_key(code: Code) -> Hashable:
    """Return a key that is equal for equal values that follow from tables and constants alone, and else None."""
    if isinstance(code, RootArray):
        return code if code.is_table else None
    if not isinstance(code, Node):
        return str(code) if isinstance(code, ir.Constant) else None
    if not code.length or isinstance(code.type, ir.VectorType):
        return None
    keys = tuple(map(_table_key, code.inputs))
    return None if None in keys else (code.instruction, code.length, keys)


def _emitted(code: Code) -> Code:
    return code.result if isinstance(code, Node) and code.result is not None else code


def _same(code: ir.Value) -> ir.Value:
    return code


def _address(builder: ir.IRBuilder, array: RootArray, index: ir.Value) -> ir.Value:
    return builder.gep(array.address, [builder.mul(index, array.stride)], source_etype=ir.IntType(8))


def _bytes_of(of: ir.Type) -> int:
    if isinstance(of, ir.VectorType):
        return of.count * _bytes_of(of.element)
    if isinstance(of, ir.IntType):
        return of.width // 8
    return 8 if isinstance(of, ir.DoubleType) else 4
