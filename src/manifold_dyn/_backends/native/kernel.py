"""Compiles the trace of one tile into a function over a whole batch, and calls it on NumPy arrays.

`emitter.py` emits the code of the tile. This module adds the loops over tiles and save points, and the loads and stores
of the caller's arrays.
"""

import ctypes
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np
from jaxtyping import Int32, PyTree
from llvmlite import ir

from ..base import Traced, Unsupported
from .arithmetic import Value, Vectors, element_type
from .emitter import Emitter
from .processors import Processor, host_processor, load_machine_code
from .root_loops import ALIGNMENT, INDEX, RootArray, RootLoops, load, store

_WORD = ir.IntType(64)
_STEP = ir.IntType(32)
_POINTER = ir.PointerType()
_CACHE_SLOTS = 1 << 14  # the steps of a call on a full batch


class Kernel:
    """Runs the trace of a `function(fixed, tables, carry, interval) -> (carry, recorded)` of one tile over a batch.

    The first axis of each array is over the cells, except that all cells share the `tables`.
    """

    def __init__(self, traced: Traced, fixed: PyTree, tables: PyTree, vectors: Vectors, uniform: PyTree = ()) -> None:
        """Compile the trace. `uniform` is a part of `fixed` that has one value for all lanes of a tile."""
        self._is_uniform = [any(x is y for y in jax.tree.leaves(uniform)) for x in jax.tree.leaves(fixed)]
        self._traced = traced
        self._vectors = vectors
        self.recorded = traced.shapes[1]
        self._shapes = [jax.tree.leaves(tree) for tree in (fixed, tables, *traced.shapes)]
        if any(x.ndim > 2 for x in jax.tree.leaves(traced.shapes)):
            raise Unsupported("a matrix within a cell")
        processor = host_processor()
        module, self._arena_bytes = self._module(vectors, processor)
        self._engine = load_machine_code(module, processor)  # owns the code
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 5)
        self._run = signature(self._engine.get_function_address("run"))

    @property
    def workspace_bytes(self) -> int:
        """The memory that a call takes for the roots of its current tile."""
        return sum(self._arena_bytes)

    def empty_records(self, cells: int) -> PyTree:
        """Allocate what so many cells record at one save point."""
        return jax.tree.map(lambda x: np.empty(self._shape(x, cells), x.dtype, self._order(x)), self.recorded)

    def _shape(self, traced: jax.ShapeDtypeStruct, cells: int) -> tuple[int, ...]:
        """Return the shape of an array for so many cells. Roots that fill the lanes are padded to fill the last."""
        vectors, roots = self._vectors, traced.shape[1:]
        if vectors.lanes_hold_roots and math.prod(roots) > 1:
            return cells, vectors.iterations(*roots) * vectors.width
        return cells, *roots

    def _order(self, traced: jax.ShapeDtypeStruct) -> Literal["C", "F"]:
        """Return the memory order in which the numbers of one vector register are neighbours."""
        return "C" if self._vectors.lanes_hold_roots and traced.ndim > 1 else "F"

    def __call__(
        self, fixed: PyTree, tables: PyTree, carry: PyTree, save_at: Int32[np.ndarray, " saves+1"], recorded: PyTree
    ) -> None:
        """Update the carry in place, and fill the arrays of `recorded`, which are column-major over (cell, save)."""
        given, shared, carried, records = map(jax.tree.leaves, (fixed, tables, carry, recorded))
        save_at = np.ascontiguousarray(save_at, np.int32)
        cells, intervals, tile = len(given[0]), len(save_at) - 1, self._vectors.cells
        # The machine code checks nothing.
        of_given, of_shared, of_carried, of_records = self._shapes
        assert cells % tile == 0 and all(x.shape == (cells,) for x in given)
        assert [x.dtype for x in given + shared] == [x.dtype for x in of_given + of_shared]
        assert [x.shape for x in shared] == [x.shape for x in of_shared]
        for arrays, shapes, rows in ((carried, of_carried, cells), (records, of_records, cells * intervals)):
            for x, traced in zip(arrays, shapes, strict=True):
                assert (x.dtype, x.size) == (traced.dtype, math.prod(self._shape(traced, rows)))
                assert x.flags[self._order(traced)] and x.flags.writeable
        given = list(itertools.compress(given, self._traced.used))
        # A column that repeats one number is read from one tile, again and again.
        strides = np.array([x.strides[0] != 0 for x in given], np.int64)
        given = [np.ascontiguousarray(x if x.strides[0] else x[:tile]) for x in given]
        shared = [np.concatenate([x, np.zeros(self._vectors.width, x.dtype)]) for x in shared]  # for the last lanes
        addresses = np.array([x.ctypes.data for x in given + shared + carried + records], np.uintp)
        workspace = np.empty(self.workspace_bytes + ALIGNMENT, np.uint8)
        aligned = workspace.ctypes.data + -workspace.ctypes.data % ALIGNMENT
        arenas = aligned, aligned + self._arena_bytes[0]
        self._run(cells, intervals, save_at.ctypes.data, addresses.ctypes.data, strides.ctypes.data, *arenas)

    def _module(self, vectors: Vectors, processor: Processor) -> tuple[ir.Module, tuple[int, int]]:
        """Emit the function `run`, as `__call__` calls it. Return the module, and the sizes of its two arenas."""
        module = ir.Module()
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INDEX] * 2 + [_POINTER] * 5), "run")
        cells, intervals, save_at, addresses, strides, *arenas = function.args
        builder = ir.IRBuilder(function.append_basic_block())
        lookup = _StepCache(builder).lookup if any(self._is_uniform) else None
        restore = processor.flush_subnormals(builder)

        def entry(table: ir.Value, at: ir.Value, of: ir.Type) -> ir.Value:
            return builder.load(builder.gep(table, [at], source_etype=of), typ=of)

        positions = map(INDEX, itertools.count())
        used, (of_fixed, *of_others) = self._traced.used, self._shapes
        is_uniform = list(itertools.compress(self._is_uniform, used))
        fixed, tables, carried, recorded = (
            [_Column(builder, entry(addresses, next(positions), _POINTER), x, vectors) for x in shapes]
            for shapes in (itertools.compress(of_fixed, used), *of_others)
        )
        shared = [column.as_table() for column in tables]
        root_loops = RootLoops(builder, *arenas)
        emitter = Emitter(builder, vectors, root_loops, of_fixed[0].shape[0], lookup)

        def write(columns: list[_Column], row: ir.Value, values: list[Value]) -> None:
            arrays = [column.roots_at(row, cells) for column in columns]
            pairs = zip(values, arrays, strict=True)
            codes = root_loops.emit([emitter.in_each_cell(x, array is not None) for x, array in pairs], arrays)
            for column, array, code in zip(columns, arrays, codes, strict=True):
                if array is None:
                    store(builder, column.address(row), code)

        def run_tile(tile: Value, _: list[Value]) -> list[Value]:
            cell = builder.mul(tile.code, INDEX(vectors.cells))
            given = [
                column.read_fixed(builder.mul(cell, entry(strides, INDEX(at), INDEX)), is_uniform[at])
                for at, column in enumerate(fixed)
            ]

            def run_interval(interval: Value, carry: list[Value]) -> list[Value]:
                ends = [entry(save_at, builder.add(interval.code, INDEX(side)), _STEP) for side in (0, 1)]
                others = [*shared, *carry, *(Value(end, np.dtype("int32"), varies=True) for end in ends)]
                results = emitter.run(self._traced.jaxpr, [*given, *itertools.compress(others, used[len(of_fixed) :])])
                write(recorded, builder.add(cell, builder.mul(interval.code, cells)), results[len(carry) :])
                return results[: len(carry)]

            first = [column.read(cell, cells) for column in carried]
            write(carried, cell, emitter.repeat(Value(intervals, np.dtype("int64")), first, run_interval))
            return []

        emitter.repeat(Value(builder.udiv(cells, INDEX(vectors.cells)), np.dtype("int64")), [], run_tile)
        restore()
        builder.ret_void()
        root_loops.finish()
        return module, (root_loops.workspace.size, root_loops.tables.size)


class _Column:
    """Emits the accesses to an array of the caller's. Where its rows are cells, a tile takes consecutive ones."""

    def __init__(self, builder: ir.IRBuilder, base: ir.Value, traced: jax.ShapeDtypeStruct, vectors: Vectors) -> None:
        self._builder = builder
        self._base = base
        self._traced = traced
        self._dtype = np.dtype(traced.dtype)
        self._vectors = vectors
        self._element = element_type(self._dtype)
        self._vector = ir.VectorType(self._element, vectors.width)
        self._of_tile = self._element if vectors.lanes_hold_roots else self._vector

    def address(self, row: ir.Value) -> ir.Value:
        return self._builder.gep(self._base, [self._bytes(row)], source_etype=ir.IntType(8))

    def roots_at(self, cell: ir.Value, cells: ir.Value) -> RootArray | None:
        """Return the roots of the tile that begins at this cell, or None if the array has one number for each cell."""
        roots = math.prod(self._traced.shape[1:])
        if roots == 1:
            return None
        if not self._vectors.lanes_hold_roots:
            return RootArray(self.address(cell), self._vector, roots, self._bytes(cells))
        iterations, width = self._vectors.iterations(roots), self._vectors.width
        address = self.address(self._builder.mul(cell, INDEX(iterations * width)))
        return RootArray(address, self._vector, iterations, self._bytes(INDEX(width)))

    def read(self, cell: ir.Value, cells: ir.Value) -> Value:
        code = self.roots_at(cell, cells) or load(self._builder, self.address(cell), self._of_tile)
        return Value(code, self._dtype, varies=True)

    def read_fixed(self, cell: ir.Value, is_uniform: bool) -> Value:
        of = self._element if is_uniform else self._of_tile
        return Value(load(self._builder, self.address(cell), of), self._dtype)

    def as_table(self) -> Value:
        of, numbers = (self._vector, self._vectors.width) if self._vectors.lanes_hold_roots else (self._element, 1)
        iterations = self._vectors.iterations(self._traced.size)
        table = RootArray(self._base, of, iterations, INDEX(numbers * self._dtype.itemsize), is_table=True)
        return Value(table, self._dtype)

    def _bytes(self, rows: ir.Value) -> ir.Value:
        return self._builder.mul(rows, INDEX(self._dtype.itemsize))


class _StepCache:
    """Keeps a number that depends on the step, for the tiles that come to the same step later.

    It is a direct-mapped cache on the stack. Create it in the first basic block of a function.
    """

    def __init__(self, builder: ir.IRBuilder, most_inputs: int = 8) -> None:
        self._builder = builder
        self._tags, self._results = (builder.alloca(_WORD, _CACHE_SLOTS) for _ in range(2))
        self._others = builder.alloca(_WORD, most_inputs)
        self._generation = builder.alloca(_WORD)
        self._most_inputs = most_inputs
        clear = builder.module.declare_intrinsic("llvm.memset", [self._tags.type, _WORD])
        for array, words in ((self._tags, _CACHE_SLOTS), (self._others, most_inputs)):
            builder.call(clear, [array, ir.IntType(8)(0), _WORD(8 * words), ir.IntType(1)(0)])
        builder.store(_WORD(1 << 32), self._generation)  # so that no tag is 0

    def lookup(
        self, step: ir.Value, others: Sequence[ir.Value], of: ir.Type, compute: Callable[[], ir.Value]
    ) -> ir.Value:
        """Emit code that finds the number of a step, and computes it on a miss.

        A tag holds the step, and a generation that ends whenever the other inputs change.
        """
        builder = self._builder
        assert len(others) <= self._most_inputs
        words = [self._as_word(x) for x in others]
        places = [builder.gep(self._others, [_WORD(at)]) for at in range(len(words))]
        change = _WORD(0)
        for word, place in zip(words, places, strict=True):
            change = builder.or_(change, builder.xor(word, builder.load(place)))
        with builder.if_then(builder.icmp_unsigned("!=", change, _WORD(0)), likely=False):
            builder.store(builder.add(builder.load(self._generation), _WORD(1 << 32)), self._generation)
            for word, place in zip(words, places, strict=True):
                builder.store(word, place)
        tag = builder.or_(builder.load(self._generation), builder.zext(step, _WORD))
        slot = builder.and_(tag, _WORD(_CACHE_SLOTS - 1))
        tagged = builder.gep(self._tags, [slot])
        result = builder.bitcast(builder.gep(self._results, [slot]), of.as_pointer())
        with builder.if_then(builder.icmp_unsigned("!=", tag, builder.load(tagged)), likely=False):
            builder.store(compute(), result)
            builder.store(tag, tagged)
        return builder.load(result)

    def _as_word(self, x: ir.Value) -> ir.Value:
        if not isinstance(x.type, ir.IntType):
            x = self._builder.bitcast(x, ir.IntType(64 if isinstance(x.type, ir.DoubleType) else 32))
        return self._builder.zext(x, _WORD)
