"""Compile functions for this processor and run them on NumPy arrays, without the GIL."""

from __future__ import annotations

import ctypes
import hashlib
import re
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from scipy.special import cython_special

from pymc_pmmh.native.builder import FLOAT, Function

SCIPY_PREFIX = "pymc_pmmh_scipy_"

# Machine code lives as long as the process, so models of one structure compile once.
_addresses: dict[str, int] = {}
_engines: list[Any] = []
_lock = threading.Lock()


@dataclass(frozen=True)
class Kernel:
    """A finished function. It is text, so it pickles, and each process compiles it on demand."""

    name: str
    text: str
    declarations: frozenset[str]
    arguments: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, function: Function) -> Kernel:
        """Freeze a function, naming it by its content."""
        body = function.body()
        name = "kernel_" + hashlib.sha256(body.encode()).hexdigest()[:32]
        arguments = tuple((key, array.kind) for key, array in function.arrays.items())
        return cls(name, f"define void @{name}{body}", frozenset(function.declarations), arguments)

    def bind(self, start: int, stop: int, *sources: Mapping[str, np.ndarray]) -> Call:
        """Fix the range of items, and take each array from the first source that has it."""
        arrays = []
        for name, kind in self.arguments:
            array = next(source[name] for source in sources if name in source)
            dtype = np.float64 if kind == FLOAT else np.int64
            if array.dtype != dtype or not array.flags.c_contiguous:
                raise TypeError(f"Kernel argument {name!r} must be a contiguous {dtype} array.")
            arrays.append(array)
        return Call(self, int(start), int(stop), tuple(arrays))


@dataclass(frozen=True)
class Call:
    """A kernel with its arguments."""

    kernel: Kernel
    start: int
    stop: int
    arrays: tuple[np.ndarray, ...]


class Batch:
    """Calls that run one after another for the price of one foreign call."""

    def __init__(self, calls: Iterable[Call]) -> None:
        self._calls = [call for call in calls if call.stop > call.start]
        compile_kernels([_driver(), *(call.kernel for call in self._calls)])
        self._tables = [_pointers(call.arrays) for call in self._calls]
        self._list = np.array(
            [
                (_addresses[call.kernel.name], table.ctypes.data, call.start, call.stop)
                for call, table in zip(self._calls, self._tables, strict=True)
            ],
            dtype=np.int64,
        )
        self._table = _pointers([self._list])
        self._arguments = (self._table.ctypes.data, 0, len(self._calls))
        prototype = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
        self._run = prototype(_addresses[_driver().name])

    def __call__(self) -> None:
        self._run(*self._arguments)


def _pointers(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([array.ctypes.data for array in arrays], dtype=np.int64)


@cache
def _driver() -> Kernel:
    code = Function()
    calls = code.integers("calls")
    with code.loop(code.start, code.stop) as index:
        address, table, start, stop = (calls[index * 4 + field] for field in range(4))
        address, table = address.cast("inttoptr", "ptr"), table.cast("inttoptr", "ptr")
        code.lines.append(f"call void {address.name}({table.typed}, {start.typed}, {stop.typed})")
    return Kernel.of(code)


def compile_kernels(kernels: Iterable[Kernel]) -> None:
    """Compile, in one module, those kernels that this process has not seen."""
    with _lock:
        new = {kernel.name: kernel for kernel in kernels if kernel.name not in _addresses}
        if not new:
            return
        declarations = sorted(set().union(*(kernel.declarations for kernel in new.values())))
        machine = _target_machine()
        for name in re.findall(rf"@{SCIPY_PREFIX}(\w+)", "\n".join(declarations)):
            llvm.add_symbol(SCIPY_PREFIX + name, _scipy_address(name))
        module = llvm.parse_assembly("\n".join(declarations + [k.text for k in new.values()]))
        module.triple = llvm.get_process_triple()
        module.data_layout = str(machine.target_data)
        module.verify()
        # The builder already hoists and shares work, so two cheap passes are enough.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_aggressive_dce_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        _engines.append(engine)
        _addresses.update({name: engine.get_function_address(name) for name in new})


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM can't list them on every platform.
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=1, jit=True
    )


def _scipy_address(name: str) -> int:
    """Find the all-double version of a function in SciPy's C interface."""
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for key, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", key):
            signature = get_name(capsule)
            if re.fullmatch(rb"double \((double, )+int __pyx_skip_dispatch\)", signature):
                return int(get_pointer(capsule, signature))
    raise NotImplementedError(f"This SciPy has no C version of scipy.special.{name}.")
