"""The files that lie beside a raster and belong to it, such as its projection or its mask."""

import os
import re
from pathlib import Path

from hpcsim.errors import InputError

_ENDINGS = r"aux\.xml|aux|msk|ovr|prj|hdr|wld|tab|\w\ww|(tiff?|png|jpe?g)w|gri|rdc|ref|sgrd|ige"


def sidecars_of(path: Path) -> list[Path]:
    """List them in any letter case, as GDAL finds them, with those of a mask or an overview."""
    bare = Path(path.name.removesuffix(".gz"))
    stems = "|".join(map(re.escape, {path.name, bare.name, bare.stem}))
    pattern = re.compile(rf"({stems})(\.({_ENDINGS}))+", re.IGNORECASE)
    try:
        names = os.listdir(path.parent)
    except OSError:  # GDAL then tries the names that it knows
        names = [f"{path.name}.{end}" for end in ("msk", "MSK", "ovr", "OVR", "aux.xml")]
    found = (path.parent / name for name in sorted(names) if pattern.fullmatch(name))
    return [one for one in found if one != path and os.path.isfile(one)]


def places_png(beside: Path) -> bool:
    """Say whether a side-car says more of a PNG than its statistics, so that GDAL must read it."""
    if beside.name.lower().endswith(".png.aux.xml"):
        return bool(re.search(rb"<(GeoTransform|NoDataValue|Scale|Offset)", beside.read_bytes()))
    return beside.name.lower().endswith((".pgw", ".pngw", ".wld", ".png.msk"))


def refers_elsewhere(name: object) -> InputError:
    """Make the error for a file that is not self-contained."""
    return InputError(
        f"{name} refers to other files or to an address, as a virtual raster does. Save the map "
        "itself as a GeoTIFF"
    )
