"""Makes up a land-cover GeoTIFF for continent.toml, a strip at a time.

    python jobs/make_cover.py 40000 jobs/cover.tif

Class 1 is water, and 2 to 4 are ever better land. The north-western corner is never sea.
"""

import argparse

import numpy as np
import rasterio

TILE, PATCH, METRES = 256, 32, 30
CUTS = (0.3, 0.45, 0.6)  # of a random field, between the classes
COAST = 0.55


def smooth(nodes, step, rows, side):
    """These rows of the field that joins up `nodes`, which lie `step` cells apart."""
    above, share = np.divmod(rows / step, 1)
    above, share = above.astype(int), share.astype(np.float32)[:, None]
    columns, known = np.arange(side) / step, np.arange(nodes.shape[1])
    near = nodes[above[0] : above[-1] + 2]
    lines = np.array([np.interp(columns, known, line) for line in near], np.float32)
    return lines[above - above[0]] + np.diff(lines, axis=0)[above - above[0]] * share


def make_cover(side, path):
    random = np.random.default_rng(1)
    patches, heights = random.random((side // PATCH + 2,) * 2), random.random((10, 10))
    heights[:3, :3] = 1
    profile = {"height": side, "width": side, "count": 1, "dtype": "uint8", "crs": "EPSG:3035"}
    profile |= {"transform": rasterio.Affine(METRES, 0, 3_700_000, 0, -METRES, 3_400_000)}
    profile |= {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "compress": "deflate"}
    with rasterio.Env(GDAL_CACHEMAX=2**26), rasterio.open(path, "w", **profile) as file:
        for first in range(0, side, TILE):
            rows = np.arange(first, min(first + TILE, side))
            field = smooth(patches, PATCH, rows, side)
            field *= smooth(heights, side / 8, rows, side) > COAST
            classes = sum((field > cut for cut in CUTS), np.uint8(1))
            file.write(classes, 1, window=((first, first + len(rows)), (0, side)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("side", type=int, help="cells along each side")
    parser.add_argument("path", help="the GeoTIFF to write")
    make_cover(**vars(parser.parse_args()))
