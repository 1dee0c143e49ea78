"""What kernels are compiled for: this processor, with or without checks."""

import os
from functools import cache

import llvmlite.binding as llvm

#: Check every index in kernels, and abort at one that is out of bounds.
CHECKED = os.environ.get("HPCSIM_CHECK_INDICES") == "1"


@cache
def processor() -> tuple[str, str]:
    """LLVM's name for the processor, and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def target_machine() -> llvm.TargetMachine:
    name, features = processor()
    if "+avx512f" in features:
        features += ",-prefer-256-bit"
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # The relocation models are those that LLVM's in-memory linker supports.
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        cpu=name,
        features=features,
        opt=3,
        reloc=reloc,
        codemodel="jitdefault",
        jit=True,
    )
