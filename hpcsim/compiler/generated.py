"""The generated part of a kernel: its constants and the model's rates.

The compiler fills this module from the source given to `load_kernel`.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    raise AttributeError(f"the generated source defines no {name}")
