"""Virtual rasters (VRT), which name other files. GDAL would fetch those that are on a server.

GDAL's parser differs from Python's, so GDAL never sees the user's text. It gets a copy that holds
only the elements and attributes listed here, with each source replaced by a checked local path.
"""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from hpcsim import limits
from hpcsim.errors import InputError
from hpcsim.messages import shown

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SOURCES = {"sourcefilename", "sourcedataset"}
_SYSTEMS = {"srs", "sourcesrs", "targetsrs"}
# What gdalbuildvrt, gdal_translate and gdalwarp write. GDAL ignores the case of names.
_ELEMENTS = """
    VRTDataset GeoTransform VRTRasterBand MaskBand Description UnitType Offset Scale NoDataValue
    HideNoDataValue ColorInterp ColorTable Entry SimpleSource ComplexSource AveragedSource
    NoDataFromMaskSource SourceBand SourceProperties SrcRect DstRect NODATA UseMaskBand ScaleOffset
    ScaleRatio Exponent SrcMin SrcMax DstMin DstMax LUT ColorTableComponent MaskValueThreshold
    RemappedValue KernelFilteredSource Kernel Size Coefs PixelFunctionType SourceTransferType
    ImageOffset PixelOffset LineOffset ByteOrder BlockXSize BlockYSize GDALWarpOptions
    WarpMemoryLimit ResampleAlg WorkingDataType Option Transformer ApproxTransformer MaxError
    BaseTransformer GenImgProjTransformer SrcGeoTransform SrcInvGeoTransform DstGeoTransform
    DstInvGeoTransform ReprojectTransformer ReprojectionTransformer Options BandList BandMapping
    SrcNoDataReal SrcNoDataImag DstNoDataReal DstNoDataImag SrcAlphaBand DstAlphaBand Cutline
"""
_ATTRIBUTES = """
    rasterXSize rasterYSize subClass dataAxisToSRSAxisMapping coordinateEpoch dataType band
    blockXSize blockYSize c1 c2 c3 c4 resampling relativeToVRT shared xOff yOff xSize ySize
    normalized name key src dst
"""
_KNOWN_ELEMENTS = {*_ELEMENTS.lower().split(), *_SOURCES, *_SYSTEMS}
_KNOWN_ATTRIBUTES = set(_ATTRIBUTES.lower().split())
# These have no bearing on the cells, and are left out of the copy.
_IGNORED = {"metadata", "histograms", "overview", "overviewlist", "categorynames"}
_IGNORED |= {"gdalrasterattributetable", "gcplist"}
_REMEDY = "Save it as GeoTIFF."


def is_vrt(start: bytes) -> bool:
    return b"<VRTDataset" in start.partition(b"\0")[0]


def require_plain_sidecars(path: Path) -> None:
    """GDAL opens a raster's mask and overviews, which lie beside it, even if they are VRTs."""
    for beside in (Path(f"{path}.{suffix}") for suffix in ("msk", "MSK", "ovr", "OVR")):
        if beside.is_file() and _start(beside)[:4] not in TIFF:
            raise InputError(f"{beside.name}, which goes with it, is not a TIFF. Remove that file.")


@contextmanager
def checked_copy(path: Path, drivers: Collection[str], parts: list[Path]) -> Iterator[str]:
    """The name of the copy, in memory. Its sources can be opened only by these `drivers`.

    Their paths are added to `parts`.
    """
    import rasterio

    copies: dict[Path, str] = {}

    def copy(vrt: Path, users: tuple[Path, ...]) -> str:
        if vrt in users or len(users) > limits.USE_DEPTH:
            raise InputError(f"its VRTs name each other in a cycle, or too deeply. {_REMEDY}")
        if vrt not in copies:
            root = _understood(vrt)
            sources = [(a, b) for a in root.iter() for b in a if b.tag.lower() in _SOURCES]
            for parent, tag in sources:
                is_raw = parent.tag.lower() == "vrtrasterband"  # bare bytes, which need no driver
                part = _source(tag, vrt.parent, is_raw)
                parts.append(part)
                tag.attrib = {"relativeToVRT": "0"}
                if is_raw:
                    tag.text = str(part)
                elif is_vrt(_start(part)):
                    tag.text = copy(part.resolve(), (*users, vrt))
                else:
                    require_plain_sidecars(part)
                    tag.text = f"vrt://{part}?if={','.join(drivers)}"
            text = ElementTree.tostring(root, encoding="unicode").encode()
            copies[vrt] = stack.enter_context(rasterio.MemoryFile(text, ext="vrt")).name
        return copies[vrt]

    with ExitStack() as stack:
        yield copy(path.resolve(), ())


def _understood(path: Path) -> Any:
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, ValueError, LookupError):
        raise InputError("it is a damaged VRT.") from None
    for tag in root.iter():
        tag[:] = [child for child in tag if child.tag.lower() not in _IGNORED]
        unknown = [tag.tag] * (tag.tag.lower() not in _KNOWN_ELEMENTS)
        unknown += [key for key in tag.attrib if key.lower() not in _KNOWN_ATTRIBUTES]
        if tag.tag.lower() in _SOURCES:
            unknown += [child.tag for child in tag]
        elif tag.tag.lower() in _SYSTEMS and any(s in (tag.text or "") for s in ("://", "/vsi")):
            unknown.append(str(tag.text))
        if unknown:
            raise InputError(
                f"it is a VRT with {shown(unknown[0])}, which hpcsim cannot check. {_REMEDY}"
            )
    return root


def _source(tag: Any, folder: Path, is_raw: bool) -> Path:
    """As in GDAL, a path starts from the working directory unless relativeToVRT is 1."""
    flags = [value for key, value in tag.attrib.items() if key.lower() == "relativetovrt"]
    if flags not in ([], ["0"], ["1"]):
        raise InputError(f"its relativeToVRT is not 0 or 1. {_REMEDY}")
    is_relative = flags == ["1"] or (is_raw and not flags)
    name = (tag.text or "").strip()
    part = (folder if is_relative else Path.cwd()) / name
    if not part.is_file():
        beside = not is_relative and (folder / name).is_file()
        advice = 'To mean the one beside it, write relativeToVRT="1".' if beside else _REMEDY
        raise InputError(f"it names {shown(name)}, which is not a file here. {advice}")
    if set(str(part)) & set("?<"):
        raise InputError(f"it names {part}, whose ? or < GDAL would not take as part of a path.")
    return part


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)
