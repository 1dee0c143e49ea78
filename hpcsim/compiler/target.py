"""What kernels are compiled for: this processor, with or without checks."""

import os
import re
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
    if os.environ.get("HPCSIM_NO_AVX512") == "1":
        features = re.sub(r"\+(?=avx512|avx10|evex512|amx)", "-", features)
    return llvm.get_host_cpu_name(), features


def has_wide_vectors() -> bool:
    return "+avx512f" in processor()[1]


def target_machine() -> llvm.TargetMachine:
    name, features = processor()
    if has_wide_vectors():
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
