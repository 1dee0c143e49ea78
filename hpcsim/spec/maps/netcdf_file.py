"""Opens a file with netCDF4, and makes up for the files that it would misread or cannot read."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from hpcsim import limits
from hpcsim.errors import InputError

Result = TypeVar("Result")
_HDF5 = b"\x89HDF"
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5)
#: The bytes in a value of each classic type, by the number that stands for the type.
_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def with_dataset(path: Path, start: bytes, read: Callable[[Any], Result]) -> Result:
    """What `read` makes of the file, as a netCDF4.Dataset. `start` is its first bytes."""
    import netCDF4

    # netCDF4 fetches a name that is a URL. A resolved path starts with / and has no //.
    path = path.resolve()
    try:
        if not start.startswith(_HDF5):
            with path.open("rb") as raw:
                _require_whole(raw, path.stat().st_size)
            with netCDF4.Dataset(path) as file:
                return read(file)
        with suppress(OSError, RuntimeError, UnicodeError), netCDF4.Dataset(path) as file:
            # netCDF4 takes 16-bit floats for text, and crashes if it is asked for them.
            texts = [one for one in file.variables.values() if one.dtype is str]
            if not any(one.ndim > 1 or len(file.variables) == 1 for one in texts):
                return read(file)
        with _converted(path) as file:
            return read(file)
    except InputError:
        raise
    except Exception as error:  # each library lets through whatever a damaged file raises
        raise InputError(f"it is a damaged NetCDF file ({error}).") from None


def _require_whole(raw: BinaryIO, size: int) -> None:
    """Refuse a classic file whose header promises more bytes than the file has.

    netCDF4 would read zeros for missing data, and take gigabytes for a damaged count.
    """

    def within(end: int) -> int:
        if end > size:
            raise EOFError("it is shorter than its header says")
        return end

    def number(width: int) -> int:
        within(raw.tell() + width)
        return int.from_bytes(raw.read(width))

    def skip(length: int) -> None:
        raw.seek(within(raw.tell() + length + -length % 4))

    def named_items() -> Iterator[None]:
        skip(4)  # the list's tag
        for _ in range(number(width)):
            skip(number(width))  # the item's name
            yield

    def skip_attributes() -> None:
        for _ in named_items():
            skip(_SIZES[number(4)] * number(width))

    version = number(4) % 256
    width = 8 if version == 5 else 4  # of a count
    records = number(width)
    sides = [number(width) for _ in named_items()]
    skip_attributes()
    in_a_record = []  # each variable's start and length
    for _ in named_items():
        shape = [sides[number(width)] for _ in range(number(width))]
        skip_attributes()
        length = _SIZES[number(4)] * math.prod(filter(None, shape))
        skip(width)
        start = number(4 if version == 1 else 8)
        if 0 in shape:  # which stands for the number of records
            in_a_record.append((start, length))
        else:
            within(start + length)
    record = sum(length + -length % 4 * (len(in_a_record) > 1) for _, length in in_a_record)
    for start, length in in_a_record if records else ():
        within(start + (records - 1) * record + length)


def _converted(path: Path) -> Any:
    """A copy in memory of an HDF5 file that has what NetCDF lacks, such as LZF compression."""
    import h5netcdf
    import netCDF4

    copy = netCDF4.Dataset("map", "w", memory=0)
    with h5netcdf.File(path, "r", phony_dims="sort") as file:
        copy.setncatts({key: text for key, text in file.attrs.items() if isinstance(text, str)})
        for name, one in file.variables.items():
            if np.dtype(one.dtype).kind not in "biuf":
                continue
            if np.prod(one.shape, dtype=float) > limits.NETCDF_CELLS:
                raise InputError(f"it passes the limit of {limits.NETCDF_CELLS:,} cells.")
            for axis, side in zip(one.dimensions, one.shape, strict=True):
                if axis not in copy.dimensions:
                    copy.createDimension(axis, side)
            code = np.dtype(one.dtype).str[1:]
            code, notes = {"f2": "f4", "b1": "i1"}.get(code, code), dict(one.attrs)
            fill = notes.pop("_FillValue", None)
            new = copy.createVariable(name, code, one.dimensions, fill_value=fill)
            new[...] = one[...]
            for key, note in notes.items():
                with suppress(TypeError, ValueError, AttributeError):  # not of NetCDF's types
                    new.setncattr(key, note)
    return copy
