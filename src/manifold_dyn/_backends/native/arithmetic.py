"""Translates the elementwise operations of a jaxpr into LLVM vector instructions. `emitter.py` adds all others.

A product that is added to something is fused with the sum, by the one rule in `_add`. LLVM is allowed no other change
of rounding, so a cell gets the same bits in every loop, at every vector width.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.typing import ArrayLike
from llvmlite import ir

from ..base import CALLS, IDENTITIES, Unsupported, interpret
from ..batching import ceil_div
from ..elementary import ELEMENTARY
from .root_loops import Code, RootLoops

_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil"}
FROM_LIBM = ("cos", "sin", "exp", "log", "pow")  # slow, and so only for a number that all lanes share
_INTEGER_INSTRUCTIONS = {
    "add": "add",
    "sub": "sub",
    "mul": "mul",
    "neg": "neg",
    "and": "and_",
    "or": "or_",
    "xor": "xor",
}
_AVX512_BYTES = 64
# The table of AVX-512's `vfixupimm`. It has a hexadecimal digit for each class of input, from the right: quiet NaN,
# signalling NaN, 0, 1, −∞, ∞, negative, positive. The digit 8 gives 0, 9 gives −1, and A gives 1.
_SIGN_TABLE = 0xA9A9A888
_SHIFTS = {"shift_left": "shl", "shift_right_arithmetic": "ashr"}


class Value(NamedTuple):
    """A value in the emitted code: one number for all lanes, or a vector, with what is known about it."""

    code: Code
    dtype: np.dtype
    varies: bool = False  # from step to step
    known: float | None = None  # if it is a literal
    factors: tuple["Value", "Value"] | None = None  # if it is a product
    flag: "Value | None" = None  # if it is a truth value as 0 or 1
    zero_test: tuple[str, Code] | None = None  # if it compares a float with 0: the relation, and that float
    choice: tuple["Value", "Value", "Value"] | None = None  # if it is selected: by which flag, and from which two


class Vectors(NamedTuple):
    """The way in which a processor holds a tile in its vector registers."""

    width: int  # lanes
    registers: int  # that one number of all lanes takes
    register_bytes: int
    constraint: str  # the letter that asks for such a register in inline assembly
    adds_apart: bool = False  # it has execution units for addition, beside those that multiply
    lanes_hold_roots: bool = False  # the lanes hold different roots of one cell, and not different cells

    @property
    def cells(self) -> int:
        """The number of cells in a tile."""
        return 1 if self.lanes_hold_roots else self.width

    def iterations(self, roots: int) -> int:
        """Return the length of a loop over so many roots."""
        return ceil_div(roots, self.width) if self.lanes_hold_roots else roots


def element_type(dtype: np.dtype) -> ir.Type:
    if dtype.kind in "bi":
        return ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)
    if dtype.name not in ("float32", "float64"):
        raise Unsupported(f"numbers of type {dtype}")
    return ir.DoubleType() if dtype.itemsize == 8 else ir.FloatType()


def literal(number: ArrayLike, dtype: np.dtype) -> Value:
    plain = np.asarray(number, dtype).item()
    return Value(ir.Constant(element_type(dtype), plain), dtype, known=plain)


class Arithmetic:
    """Appends elementwise instructions to an LLVM function. It raises Unsupported for one that it lacks."""

    def __init__(self, builder: ir.IRBuilder, vectors: Vectors, root_loops: RootLoops) -> None:
        self._builder = builder
        self._vectors = vectors
        self._width = vectors.width
        self._root_loops = root_loops

    def run(self, closed: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
        """Emit a jaxpr, and return its outputs."""
        return interpret(closed, inputs, literal, self._emit)

    def vector(self, x: Value) -> Code:
        """Return the code of a value as a vector, broadcast if need be."""
        if is_vector(x):
            return x.code
        builder, of = self._builder, ir.VectorType(x.code.type, self._width)

        def broadcast(code: ir.Value) -> ir.Value:
            zeros = ir.VectorType(ir.IntType(32), self._width)(None)
            return builder.shuffle_vector(builder.insert_element(of(None), code, ir.IntType(32)(0)), of(None), zeros)

        return self._root_loops.apply(broadcast, [x.code], of)

    def _emit(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        return self.run(params[CALLS[name]], inputs) if name in CALLS else [self._operate(name, params, *inputs)]

    def _joined(self, parts: Sequence[Value]) -> Value:
        if len(parts) == 1 or not is_vector(parts[0]):
            return parts[0]
        low, high = self._joined(parts[: len(parts) // 2]), self._joined(parts[len(parts) // 2 :])
        return self._shuffle(low, high, range(2 * low.code.type.count))

    def _shuffle(self, x: Value, y: Value, lanes: range) -> Value:
        if not is_vector(x):
            return x
        picks = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        flag = x.flag and y.flag and self._shuffle(x.flag, y.flag, lanes)
        return Value(self._builder.shuffle_vector(x.code, y.code, picks), x.dtype, x.varies, flag=flag)

    def _operate(self, name: str, params: dict[str, Any], *inputs: Value) -> Value:
        """Emit the primitive `name`, which is no loop and no call."""
        if not inputs:
            raise Unsupported(name)
        builder, x = self._builder, inputs[0]
        if name in IDENTITIES or name == "transpose":  # no value has two axes of one kind
            return x
        if name == "convert_element_type":
            return self._convert(x, np.dtype(params["new_dtype"]))
        if name == "bitcast_convert_type":
            dtype = np.dtype(params["new_dtype"])
            if dtype.itemsize != x.dtype.itemsize:
                raise Unsupported("a bitcast between types of different sizes")
            return self._apply(partial(builder.bitcast, typ=self._like(x, dtype)), x, dtype=dtype)
        if name in _COMPARISONS:
            return self._compare(_COMPARISONS[name], *inputs)
        if name == "select_n" and x.dtype == bool:
            return self._select(x, inputs[2], inputs[1])
        if name in ("max", "min"):
            return self._extreme(">" if name == "max" else "<", *inputs)
        if name == "sign":
            below, above = (self._compare(side, x, literal(0, x.dtype)) for side in "<>")
            return self._select(above, literal(1, x.dtype), self._select(below, literal(-1, x.dtype), x))
        if name in ("square", "integer_pow"):
            return self._power(x, params.get("y", 2))
        return (self._on_floats if x.dtype.kind == "f" else self._on_integers)(name, params, *inputs)

    def _extreme(self, relation: str, x: Value, y: Value) -> Value:
        """Emit the greater or the lesser of two numbers, or NaN if either is NaN."""
        if y.known is not None and not math.isnan(y.known):  # a constant needs no test for NaN
            x, y = y, x
        extreme = self._select(self._compare(relation, x, y), x, y)  # one instruction, which lets only y's NaN through
        return self._select(self._compare("!=", x, x), x, extreme)

    def _power(self, x: Value, exponent: int) -> Value:
        if exponent < 0:
            return self._operate("div", {}, literal(1, x.dtype), self._power(x, -exponent))
        return reduce(partial(self._operate, "mul", {}), [x] * exponent or [literal(1, x.dtype)])

    def _on_floats(self, name: str, params: dict[str, Any], *inputs: Value) -> Value:
        builder, x, y = self._builder, inputs[0], inputs[-1]
        if name in ("add", "add_any", "sub"):
            return self._add(x, self._negate(y) if name == "sub" else y)
        if name == "mul" and 1 in (x.known, y.known):
            # Fusing a sum with the other factor's own product would take a multiplier, where an adder will do.
            return (y if x.known == 1 else x)._replace(factors=None)
        for mask, other in ((x, y), (y, x)):
            if name == "mul" and mask.flag:  # as in XLA, a mask clears a NaN too
                return self._select(mask.flag, other, literal(0, x.dtype))
        if name == "mul":
            return self._apply(builder.fmul, x, y)._replace(factors=(x, y))
        if name == "neg":
            return self._negate(x)
        if name == "div":
            return self._apply(builder.fdiv, x, y)
        if name == "round":
            return self._call("roundeven" if params["rounding_method"] else "round", x)
        if name in _INTRINSICS:
            return self._call(_INTRINSICS[name], x)
        if name in FROM_LIBM and not any(map(is_vector, inputs)):
            return self._call(name, *(self._convert(each, x.dtype) for each in inputs))
        if name in ELEMENTARY:
            traced = jax.make_jaxpr(ELEMENTARY[name])(*[jax.ShapeDtypeStruct((), x.dtype)] * len(inputs))
            return self.run(traced, [self._convert(each, x.dtype)._replace(factors=None) for each in inputs])[0]
        raise Unsupported(name)

    def _on_integers(self, name: str, params: dict[str, Any], *inputs: Value) -> Value:
        builder, x = self._builder, inputs[0]
        if name in _INTEGER_INSTRUCTIONS:
            return self._apply(getattr(builder, _INTEGER_INSTRUCTIONS[name]), *inputs)
        if name in _SHIFTS and inputs[1].known in range(8 * x.dtype.itemsize):
            return self._apply(getattr(builder, _SHIFTS[name]), *inputs)
        if name == "not":
            return self._apply(builder.xor, x, literal(-1, x.dtype))
        if name in ("div", "rem"):
            # The processor traps where XLA gives a value: at a divisor of 0, and for the least integer at −1.
            y, one = inputs[1], literal(1, x.dtype)
            by_zero, by_minus = (self._compare("==", y, literal(divisor, x.dtype)) for divisor in (0, -1))
            safe = self._select(self._apply(builder.or_, by_zero, by_minus), one, y)
            if name == "rem":
                return self._select(by_zero, x, self._apply(builder.srem, x, safe))
            quotient = self._select(by_minus, self._apply(builder.neg, x), self._apply(builder.sdiv, x, safe))
            return self._select(by_zero, literal(-1, x.dtype), quotient)
        raise Unsupported(name)

    def _add(self, x: Value, y: Value) -> Value:
        """Emit a sum, fused with the product that one of its terms may be."""
        if 0 in (x.known, y.known):
            return y if x.known == 0 else x
        # A product of constants is better computed once, outside the loop. Of two products the later is fused, so that
        # a sum of several is one chain of fused operations.
        for product, other in ((y, x), (x, y)):
            if product.factors and (product.varies or not other.varies):
                return self._fuse(*product.factors, other)
        return self._apply(self._builder.fadd, x, y)

    def _fuse(self, x: Value, y: Value, term: Value) -> Value:
        if self._vectors.adds_apart and 2 in (x.known, y.known):  # doubling is exact, so the bits are the same
            half = y if x.known == 2 else x
            return self._apply(self._builder.fadd, self._apply(self._builder.fadd, half, half), term)
        return self._call("fmuladd", x, y, term)

    def _negate(self, x: Value) -> Value:
        if x.known is not None:
            return literal(-x.known, x.dtype)
        factors = x.factors and (self._negate(x.factors[0]), x.factors[1])
        return self._apply(self._builder.fneg, x)._replace(factors=factors)

    def _compare(self, relation: str, x: Value, y: Value) -> Value:
        builder = self._builder
        of_floats = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        compare = {"f": of_floats, "i": builder.icmp_signed, "b": builder.icmp_unsigned}[x.dtype.kind]
        flag = self._apply(lambda *codes: compare(relation, *codes), x, y, dtype=np.dtype(bool))
        return flag._replace(zero_test=(relation, x.code)) if y.known == 0 and x.dtype.kind == "f" else flag

    def _select(self, flag: Value, chosen: Value, other: Value) -> Value:
        if (code := _signed_by(flag, chosen, other)) is not None and code.type == self._like(flag, chosen.dtype):
            return self._sign_or_zero(Value(code, chosen.dtype, flag.varies))
        selected = self._apply(self._builder.select, flag, chosen, other, dtype=chosen.dtype)
        return selected._replace(choice=(flag, chosen, other))

    def _sign_or_zero(self, x: Value) -> Value:
        """Emit the sign of a float, with 0 for NaN. This takes one comparison, where two selections take two."""
        fills_registers = is_vector(x) and self._width * x.dtype.itemsize % self._vectors.register_bytes == 0
        if fills_registers and self._vectors.register_bytes == _AVX512_BYTES:
            return self._apply(partial(self._sign_on_avx512, x.dtype), x)
        zero = literal(0, x.dtype)
        is_nonzero = self._apply(partial(self._builder.fcmp_ordered, "!="), x, zero, dtype=np.dtype(bool))
        return self._select(is_nonzero, self._call("copysign", literal(1, x.dtype), x), zero)

    def _sign_on_avx512(self, dtype: np.dtype, code: ir.Value) -> ir.Value:
        """Emit `_sign_or_zero` as one instruction a register, which looks up a constant for each kind of number."""
        size, word = _AVX512_BYTES // dtype.itemsize, ir.IntType(32)
        table = ir.VectorType(ir.IntType(8 * dtype.itemsize), size)([_SIGN_TABLE] * size)
        name = f"llvm.x86.avx512.mask.fixupimm.{'pd' if dtype.itemsize == 8 else 'ps'}.512"
        whole, signs = Value(code, dtype), []
        for first in range(0, self._width, size):
            part = self._shuffle(whole, whole, range(first, first + size)).code
            arguments = [part, part, table, word(0), ir.IntType(size)(-1), word(4)]  # all lanes, and no exceptions
            signature = ir.FunctionType(part.type, [each.type for each in arguments])
            function = self._builder.module.declare_intrinsic(name, (), signature)
            signs.append(Value(self._builder.call(function, arguments), dtype))
        return self._joined(signs).code

    def _convert(self, x: Value, dtype: np.dtype) -> Value:
        if dtype == x.dtype:
            return x
        if x.known is not None:
            return literal(np.asarray(x.known, x.dtype).astype(dtype), dtype)
        if dtype.kind == "b":
            return self._compare("!=", x, literal(0, x.dtype))
        wider = dtype.itemsize > x.dtype.itemsize
        ways = {"ff": "fpext" if wider else "fptrunc", "ii": "sext" if wider else "trunc"}
        way = (ways | {"bi": "zext", "bf": "uitofp", "if": "sitofp"}).get(x.dtype.kind + dtype.kind)
        to = self._like(x, dtype)
        if x.dtype.kind + dtype.kind == "fi":  # as in XLA, it saturates, and NaN is 0
            function = self._intrinsic(f"fptosi.sat.{_suffix(to)}", to, [x.code.type])
            return self._apply(lambda code: self._builder.call(function, [code]), x, dtype=dtype)
        if way is None:
            raise Unsupported(f"a conversion from {x.dtype} to {dtype}")
        converted = self._apply(partial(getattr(self._builder, way), typ=to), x, dtype=dtype)
        return converted._replace(flag=x if x.dtype.kind == "b" else None)

    def _like(self, x: Value, dtype: np.dtype) -> ir.Type:
        return ir.VectorType(element_type(dtype), self._width) if is_vector(x) else element_type(dtype)

    def _apply(self, instruction: Callable[..., ir.Value], *inputs: Value, dtype: np.dtype | None = None) -> Value:
        """Emit an instruction, on vectors if any of its inputs is one. By default its `dtype` is the first input's."""
        dtype = dtype or inputs[0].dtype
        widest = max(inputs, key=is_vector)
        codes = [self.vector(x) if is_vector(widest) else x.code for x in inputs]
        code = self._root_loops.apply(instruction, codes, self._like(widest, dtype))
        return Value(code, dtype, any(x.varies for x in inputs))

    def _call(self, name: str, *inputs: Value) -> Value:
        def call(*codes: ir.Value) -> ir.Value:
            return self._builder.call(self._intrinsic(name, codes[0].type, [x.type for x in codes]), codes)

        return self._apply(call, *inputs)

    def _intrinsic(self, name: str, result: ir.Type, arguments: list[ir.Type]) -> ir.Function:
        name = f"llvm.{name}.{_suffix(arguments[0])}"
        return self._builder.module.declare_intrinsic(name, (), ir.FunctionType(result, arguments))


def _suffix(of: ir.Type) -> str:
    return f"v{of.count}{of.element.intrinsic_name}" if isinstance(of, ir.VectorType) else of.intrinsic_name


def _signed_by(flag: Value, chosen: Value, other: Value) -> Code | None:
    """Return x if this selection is `where(x > 0, 1, where(x < 0, -1, 0))`, and else None."""
    if flag.zero_test is None or other.choice is None:
        return None
    relation, code = flag.zero_test
    inner_flag, inner_chosen, inner_other = other.choice
    has_tests = relation == ">" and inner_flag.zero_test == ("<", code)
    return code if has_tests and (chosen.known, inner_chosen.known, inner_other.known) == (1, -1, 0) else None


def is_vector(x: Value) -> bool:
    return isinstance(x.code.type, ir.VectorType)
