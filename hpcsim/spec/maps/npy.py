"""NumPy's own files."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import InputError
from hpcsim.spec.maps.stamps import Stamps
from hpcsim.spec.maps.windowed import Box, Cells, Windowed, is_large

_COLUMN = 512  # rows that are read at a time, of a file in Fortran's order


class _Npy(Windowed):
    """Each read maps the file anew, since the pages of a lasting map would count as our memory."""

    def __init__(self, path: Path, whole: Any, stamps: Stamps) -> None:
        self._path, self._stamps, self._offset = path, stamps, whole.offset
        self._order: Any = "C" if whole.flags.c_contiguous else "F"
        rows = 1 if self._order == "C" else _COLUMN
        super().__init__(whole.shape, whole.dtype, (rows, *[1] * (whole.ndim - 1)))

    def read(self, box: Box) -> NDArray[Any]:
        self._stamps.require_unchanged()
        try:
            whole = np.memmap(self._path, self.dtype, "r", self._offset, self.shape, self._order)
        except (OSError, ValueError) as error:
            raise InputError(f"{self._path}: it cannot be read ({error}).") from None
        return np.array(whole[box], order="C")


def read_npy(path: Path) -> Cells:
    stamps = Stamps([path := path.resolve()])
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception:  # numpy lets through whatever a damaged header raises
        raise InputError(
            "it is damaged, or holds Python objects. Save an array of numbers with numpy.save."
        ) from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds {values.dtype}. Save an array of real numbers.")
    return _Npy(path, values, stamps) if is_large(values) else np.array(values)
