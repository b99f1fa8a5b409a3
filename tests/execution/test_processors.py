"""Native code for other processors and systems: compiled for each of them, and on ARM compared with x86-64."""

import os
import platform
import struct
import subprocess

import jax.numpy as jnp
import pytest
import xarray as xr
from helpers import needs_native, planned
from llvmlite import binding

import manifold_dyn as md
from manifold_dyn._backends.native import kernel, processors
from manifold_dyn._backends.native.backend import Native
from manifold_dyn._execution import job

RUN = {"d": 40, "lam": 3, "eta": 1e-3, "steps": 30}
ELF, MACH_O = b"\x7fELF", b"\xcf\xfa\xed\xfe"
# For each system: LLVM's triple, the format of the objects that it loads there, and that format's number for the
# processor. On Windows llvmlite adds "-elf" to the triple.
SYSTEMS = {
    "Linux on ARM": ("aarch64-unknown-linux-gnu", ELF, 183),
    "macOS on ARM": ("arm64-apple-darwin24.1.0", MACH_O, 0x0100000C),
    "macOS on x86-64": ("x86_64-apple-darwin24.1.0", MACH_O, 0x01000007),
    "Windows on x86-64": ("x86_64-pc-windows-msvc-elf", ELF, 62),
    "Windows on ARM": ("aarch64-pc-windows-msvc-elf", ELF, 183),
}
# What LLVM may call in the place of our functions, and each system's C library exports.
REWRITES = {
    "Linux": {"exp2", "exp2f", "exp10", "exp10f", "ldexp", "ldexpf", "sincos", "sincosf"},
    "macOS": {"exp2", "exp2f", "__exp10", "__exp10f", "ldexp", "ldexpf", "__sincos_stret", "__sincosf_stret"}
    | {"bzero", "__bzero"},
    "Windows": {"exp2", "exp2f", "ldexp"},
}


def wavy(step):
    """Return a factor with every function of the C library that a schedule can call, and forms that LLVM rewrites."""
    x = 0.01 * step
    plain = jnp.cos(0.1 * x) + jnp.sin(0.3 * x) + jnp.exp(-x) + jnp.log(3 + x) ** 0.7
    return plain + jnp.cos(x) * jnp.sin(x) + 0.5**x + 10.0**-x + 2.0 ** (-step).astype(x.dtype) + jnp.round(x)


def native_backend(monkeypatch, algorithm, **settings):
    """Build the native backend afresh, with no fallback to hide an error."""
    monkeypatch.setattr(job, "backend_for", lambda spec: Native(spec, spec.program))
    plan = planned(algorithm, **RUN | settings)
    return plan.groups[0].job.backend(plan.machine)


def read_object(code):
    """Return an object file's format, its number for the processor, and the symbols that it leaves undefined."""

    def name(at):
        return code[at : code.index(0, at)].decode()

    if code[:4] == ELF:
        machine, table, count = struct.unpack_from("<18xH20xQ12xH", code)
        sections = [struct.unpack_from("<4xI16xQQI", code, table + 64 * index) for index in range(count)]
        ((start, size, link),) = (rest for kind, *rest in sections if kind == 2)  # SHT_SYMTAB
        symbols = struct.iter_unpack("<I2xH16x", code[start : start + size])
        return ELF, machine, {name(sections[link][1] + at) for at, section in symbols if at and not section}
    command = 32
    while struct.unpack_from("<I", code, command) != (2,):  # LC_SYMTAB
        command += struct.unpack_from("<4xI", code, command)[0]
    start, count, names = struct.unpack_from("<8xIII", code, command)
    symbols = struct.iter_unpack("<IxB10x", code[start : start + 16 * count])
    undefined = {name(names + at).removeprefix("_") for at, section in symbols if not section}
    return code[:4], struct.unpack_from("<4xI", code)[0], undefined


@needs_native
@pytest.mark.parametrize("system", SYSTEMS)
def test_each_system_gets_object_code_that_calls_only_what_it_has(system, monkeypatch):
    triple, file_format, machine_number = SYSTEMS[system]
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    features = {"avx": True, "avx2": True, "fma": True} if "x86" in system else {}  # LLVM finds none on Apple silicon
    monkeypatch.setattr(binding, "get_process_triple", lambda: triple)
    monkeypatch.setattr(binding, "get_host_cpu_name", lambda: "haswell" if "x86" in system else "generic")
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: binding.FeatureMap(features))
    objects, assembly = [], []

    class NeverLoaded:
        def __init__(self, module, processor):
            optimised, machine = processors.optimise(module, processor)
            assembly.append(machine.emit_assembly(optimised.clone()))
            objects.append(read_object(machine.emit_object(optimised)))

        def get_function_address(self, name):
            return 0

    monkeypatch.setattr(kernel, "load_machine_code", NeverLoaded)
    native_backend(monkeypatch, "gd", schedule=wavy)
    native_backend(monkeypatch, "gd", schedule=wavy, dtype="float32", stages=True)
    native_backend(monkeypatch, "specgd", lam=None, spectrum=list(range(1, 601)), d=600)
    assert {found[:2] for found in objects} == {(file_format, machine_number)}
    called = set().union(*(found[2] for found in objects)) - {"_fltused"}  # a mark for Microsoft's linker, never read
    assert {"cos", "sin", "exp", "log", "pow"} <= called and ("__chkstk" in called) == ("Windows" in system)
    assert called - REWRITES[system.split()[0]] <= set(processors.library_functions(processors.host_processor()))
    control, fused = ("ldmxcsr", "vfmadd") if "x86" in system else ("fpcr", "fmla")
    assert all(control in text.lower() for text in assembly) and fused in assembly[1]


def test_an_unknown_processor_is_an_expected_limit(monkeypatch):
    monkeypatch.setattr(binding, "get_process_triple", lambda: "powerpc64le-unknown-linux-gnu")
    with pytest.raises(NotImplementedError, match="powerpc64le"):
        native_backend(monkeypatch, "gd")


@needs_native
def test_a_function_that_the_system_lacks_is_an_error_and_no_crash(monkeypatch):
    find = binding.address_of_symbol
    monkeypatch.setattr(binding, "address_of_symbol", lambda name: None if name == "powf" else find(name))
    with pytest.raises(OSError, match="libraries: powf$"):
        native_backend(monkeypatch, "gd")


# The axes are literal numbers, as NumPy's geomspace is not the same everywhere. At the larger rates runs are chaotic.
GRID = {"d": 40, "lam": [1, 2.5, 7, 13, 30], "eta": [1e-4, 2.1e-3, 9e-3, 0.03, 0.1], "steps": 1000}
SWEEPS = [
    GRID | {"algorithm": ["gd", "specgd", "muon"], "stages": True, "every": 50},
    GRID | {"algorithm": ["gd", "specgd"], "overlap": 0.3, "perturbation": 1e-16},
    {"algorithm": ["specgd", "muon"], "spectrum": list(range(1, 150)), "eta": GRID["eta"], "steps": 300},
    {"algorithm": "muon", "spectrum": list(range(1, 600)), "eta": GRID["eta"], "steps": 300},
    GRID | {"algorithm": ["gd", "muon"], "dtype": "float32", "weight_decay": 0.1},
    GRID | {"algorithm": "gd", "schedule": ["cosine", "exponential"], "warmup": 20, "targets": {"x": "a > 0.4"}},
]


@pytest.mark.skipif("X86_PYTHON" not in os.environ, reason="make test-arm runs this, with a Python for each processor")
def test_arm_gives_the_bits_of_x86_even_of_chaotic_runs(tmp_path, monkeypatch):
    program = f"""
import platform, manifold_dyn as md
assert platform.machine() == "x86_64"
for index, settings in enumerate({SWEEPS!r}):
    md.sweep(**settings, output=f"{{index}}.zarr")
"""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONHOME"}
    subprocess.run([os.environ["X86_PYTHON"], "-c", program], cwd=tmp_path, env=environment, check=True)
    assert platform.machine() == "aarch64"
    monkeypatch.setattr(job, "backend_for", lambda spec: Native(spec, spec.program))
    for index, settings in enumerate(SWEEPS):
        xr.testing.assert_equal(md.sweep(**settings), md.load(tmp_path / f"{index}.zarr"))
