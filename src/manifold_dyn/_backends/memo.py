"""In native code: a number that depends on the step, kept for the tiles that come to the same step later."""

from collections.abc import Callable, Sequence

from llvmlite import ir

_SLOTS = 1 << 14  # the steps of a call on a full batch
_WORD = ir.IntType(64)


class Memo:
    """A direct-mapped cache on the stack. Create it in the first block of a function."""

    def __init__(self, builder: ir.IRBuilder, most_inputs: int = 8) -> None:
        self._builder = builder
        self._tags, self._results = (builder.alloca(_WORD, _SLOTS) for _ in range(2))
        self._others, self._era = builder.alloca(_WORD, most_inputs), builder.alloca(_WORD)
        self._most_inputs = most_inputs
        clear = builder.module.declare_intrinsic("llvm.memset", [self._tags.type, _WORD])
        for array, words in ((self._tags, _SLOTS), (self._others, most_inputs)):
            builder.call(clear, [array, ir.IntType(8)(0), _WORD(8 * words), ir.IntType(1)(0)])
        builder.store(_WORD(1 << 32), self._era)  # so that no tag is 0

    def recall(
        self, step: ir.Value, others: Sequence[ir.Value], of: ir.Type, compute: Callable[[], ir.Value]
    ) -> ir.Value:
        """A tag holds the step, and an era that ends whenever the other inputs change."""
        builder = self._builder
        assert len(others) <= self._most_inputs
        words = [self._as_word(x) for x in others]
        places = [builder.gep(self._others, [_WORD(at)]) for at in range(len(words))]
        change = _WORD(0)
        for word, place in zip(words, places, strict=True):
            change = builder.or_(change, builder.xor(word, builder.load(place)))
        with builder.if_then(builder.icmp_unsigned("!=", change, _WORD(0)), likely=False):
            builder.store(builder.add(builder.load(self._era), _WORD(1 << 32)), self._era)
            for word, place in zip(words, places, strict=True):
                builder.store(word, place)
        tag = builder.or_(builder.load(self._era), builder.zext(step, _WORD))
        slot = builder.and_(tag, _WORD(_SLOTS - 1))
        tagged, result = (
            builder.gep(self._tags, [slot]),
            builder.bitcast(builder.gep(self._results, [slot]), of.as_pointer()),
        )
        with builder.if_then(builder.icmp_unsigned("!=", tag, builder.load(tagged)), likely=False):
            builder.store(compute(), result)
            builder.store(tag, tagged)
        return builder.load(result)

    def _as_word(self, x: ir.Value) -> ir.Value:
        if not isinstance(x.type, ir.IntType):
            x = self._builder.bitcast(x, ir.IntType(64 if isinstance(x.type, ir.DoubleType) else 32))
        return self._builder.zext(x, _WORD)
