"""The compiler's process: generated source in, one line of JSON and an object file out."""

import ctypes
import gc
import importlib
import json
import os
import signal
import sys

import llvmlite.binding as llvm

from hpcsim.compiler import generated
from hpcsim.compiler.cache import FOLDER, fingerprint
from hpcsim.compiler.target import target_machine


def _trim_numba() -> None:
    """Numba optimises and assembles each function on its own, and we need only its LLVM.

    With a numba that lacks one of these methods, compiling is slower, and nothing else changes.
    """
    from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

    steps = [
        (JITCodeLibrary, "_optimize_functions"),
        (JITCodeLibrary, "_optimize_final_module"),
        (JITCodeLibrary, "_finalize_specific"),
        (llvm.ExecutionEngine, "get_function_address"),
        (JITCPUCodegen, "set_env"),
    ]
    if all(hasattr(*step) for step in steps):
        for owner, method in steps:
            setattr(owner, method, lambda *_: 0)


def optimised_module(name: str, source: str) -> llvm.ModuleRef:
    """The entries of a kernel module, with all that they call."""
    gc.disable()  # the process is short-lived, and numba makes many objects
    _trim_numba()
    from hpcsim.compiler import decorators

    exec(source, vars(generated))  # built from the parsed tree; it holds none of the user's text
    importlib.import_module(f"hpcsim.{name}")
    module = llvm.parse_assembly("")
    exported = {}
    for entry_name, function in decorators.ENTRIES.items():
        module.link_in(llvm.parse_assembly(function.inspect_llvm()))
        exported[function.native_name] = f"hpcsim_{entry_name}"
    for function in module.functions:
        ours = function.name.startswith("_ZN6hpcsim") and not function.is_declaration
        if ours and b"alwaysinline" not in b" ".join(function.attributes):
            function.add_function_attribute("noinline")
    for value in (*module.functions, *module.global_variables):
        if value.name in exported:
            value.name = exported[value.name]
        elif not value.is_declaration and not value.name.startswith("llvm."):
            value.linkage = "internal"

    # A short copy that has become a memcpy keeps the loop around it from being vectorised.
    llvm.set_option("", "-disable-loop-idiom-memcpy")
    machine = target_machine()
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    # Packing straight-line code into vectors turns cheap loads into slow gathers.
    options.loop_vectorization, options.slp_vectorization = True, False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)

    # A missing symbol would abort the process that loads the code.
    process = ctypes.CDLL(None)
    for value in (*module.functions, *module.global_variables):
        needed = value.is_declaration and not value.name.startswith("llvm.")
        if needed and (value.name.startswith(("Py", "_Py")) or not hasattr(process, value.name)):
            raise RuntimeError(f"a kernel cannot raise or allocate, but needs {value.name}")
    return module


def main() -> None:
    # A scheduler signals every process of a job; the run decides when to stop.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.modules["scipy"] = None  # type: ignore[assignment]  # numba would load its BLAS for nothing
    # Taken first, so that a file edited during the compile makes the result stale.
    before = {path: fingerprint(path.read_bytes()) for path in FOLDER.rglob("*.py")}
    code = target_machine().emit_object(optimised_module(sys.argv[1], sys.stdin.read()))
    used = {getattr(module, "__file__", None) for module in sys.modules.values()}
    files = {
        str(path.relative_to(FOLDER)): digest
        for path, digest in before.items()
        if str(path) in used
    }
    header = json.dumps({"files": files, "code": fingerprint(code)})
    sys.stdout.buffer.write(header.encode() + b"\n" + code)
    sys.stdout.flush()
    os._exit(0)  # freeing all those objects would take a second


if __name__ == "__main__":
    main()
