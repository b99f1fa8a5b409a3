"""Holds all that differs between processors and systems, and turns LLVM modules into machine code.

The processors are x86-64 and aarch64, under Linux, macOS and Windows. All give the same bits, unless they lack a fused
multiply-add or the code calls the system's C library.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import llvmlite.binding as binding
import numpy as np
from llvmlite import ir

from ..base import Unsupported
from .arithmetic import FROM_LIBM, Vectors

_REGISTERS_PER_NUMBER = 4  # independent chains of arithmetic, which hide its latency
# Successive roots are independent too. So beyond this many, a tile is half as wide, and stays in a nearer cache.
_FEW_ROOTS = 48
# Beyond this many roots a tile is one cell, and the lanes hold consecutive roots. That decides the order of a sum, so
# neither of the next two numbers may depend on the processor.
_MANY_ROOTS = 512
_ROOTS_AT_A_TIME = 32
_X86_FLUSH_TO_ZERO = 0x8040  # for results and for inputs, in the register MXCSR, as XLA sets it
_ARM_FLUSH_TO_ZERO = 1 << 24  # for both, in the register FPCR
_ONE_AT_A_TIME = threading.Lock()
# Outlives every kernel. With one each, the garbage collector could free a context before the code that is in it.
_CONTEXT = binding.create_context()


class Processor(NamedTuple):
    """A processor and its system, as LLVM names them."""

    triple: str
    name: str
    features: str  # as in "+avx,-avx512f"

    @property
    def is_arm(self) -> bool:
        return self.triple.startswith(("aarch64-", "arm64-"))

    def vectors(self, dtype: str, roots: int = 0) -> Vectors:
        """Choose the tile for this processor's vector registers, if each cell has a vector of so many roots."""
        features = self.features.split(",")
        register_bytes = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
        registers = _REGISTERS_PER_NUMBER if roots <= _FEW_ROOTS else _REGISTERS_PER_NUMBER // 2
        lanes_hold_roots = roots > _MANY_ROOTS
        width = _ROOTS_AT_A_TIME if lanes_hold_roots else registers * register_bytes // np.dtype(dtype).itemsize
        constraint = "w" if self.is_arm else "v"
        return Vectors(width, registers, register_bytes, constraint, self.name.startswith("znver"), lanes_hold_roots)

    def flush_subnormals(self, builder: ir.IRBuilder) -> Callable[[], object]:
        """Emit code that has subnormal numbers flushed to 0, and return a function that emits the code to undo it.

        Subnormals would take a hundred times as long, and hide a cycle.
        """
        return _flush_on_arm(builder) if self.is_arm else _flush_on_x86(builder)


def host_processor() -> Processor:
    """Describe the processor that this process runs on. Raise Unsupported if we emit no code for it."""
    triple = binding.get_process_triple()
    if triple.startswith("x86_64-"):
        return Processor(triple, binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())
    # Every ARM processor has all the instructions that we use. LLVM finds no features on macOS, and the name of a
    # processor would imply ones, such as SVE, that a virtual machine may have turned off.
    baseline = Processor(triple, "apple-m1" if "-apple-" in triple else "generic", "+neon")
    if not baseline.is_arm:
        raise Unsupported(f"a processor other than x86-64 and aarch64: {triple}")
    return baseline


def _flush_on_x86(builder: ir.IRBuilder) -> Callable[[], object]:
    register = ir.IntType(32)
    access = ir.FunctionType(ir.VoidType(), [ir.PointerType()])
    read, write = (ir.Function(builder.module, access, f"llvm.x86.sse.{way}mxcsr") for way in ("st", "ld"))
    before, during = builder.alloca(register), builder.alloca(register)
    builder.call(read, [before])
    builder.store(builder.or_(builder.load(before), register(_X86_FLUSH_TO_ZERO)), during)
    builder.call(write, [during])
    return lambda: builder.call(write, [before])


def _flush_on_arm(builder: ir.IRBuilder) -> Callable[[], object]:
    register = ir.IntType(64)
    read = ir.Function(builder.module, ir.FunctionType(register, []), "llvm.aarch64.get.fpcr")
    write = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [register]), "llvm.aarch64.set.fpcr")
    before = builder.call(read, [])
    builder.call(write, [builder.or_(before, register(_ARM_FLUSH_TO_ZERO))])
    return lambda: builder.call(write, [before])


def load_machine_code(module: ir.Module, processor: Processor) -> binding.ExecutionEngine:
    """Compile a module for the host's processor, and load it. Raise OSError if this system could not run it."""
    with _ONE_AT_A_TIME:
        binding.check_jit_execution()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        engine = binding.create_mcjit_compiler(*optimise(module, processor))
        # LLVM would leave a call to a missing function unlinked, and the process would crash there.
        if missing := [name for name in library_functions(processor) if not binding.address_of_symbol(name)]:
            raise OSError(f"LLVM cannot find these functions of the system's libraries: {', '.join(missing)}")
        engine.finalize_object()
        return engine


def optimise(module: ir.Module, processor: Processor) -> tuple[binding.ModuleRef, binding.TargetMachine]:
    """Optimise a module for a processor, and return it with what can compile it. LLVM's target must be initialised."""
    target = binding.Target.from_triple(processor.triple)
    machine = target.create_target_machine(cpu=processor.name, features=processor.features, opt=3, jit=True)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    parsed = binding.parse_assembly(str(module), _CONTEXT)
    parsed.verify()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(parsed, passes)
    return parsed, machine


def library_functions(processor: Processor) -> list[str]:
    """Return the functions of the system's libraries that we call. LLVM may replace some, as pow by exp2."""
    # Windows grows a stack page by page, so a large frame, as with a schedule's cache, has __chkstk touch each.
    stack_probe = ["__chkstk"] if "-windows-" in processor.triple else []
    return [*FROM_LIBM, *(f"{name}f" for name in FROM_LIBM), "memset", "memcpy", "memmove", *stack_probe]
