"""Any self-contained raster, read by GDAL with its masks and its side-car files."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hpcsim.errors import InputError, choose_name
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.readers import Georeferencing, Reader, Window, choose_band, is_no_data
from hpcsim.maps.sidecars import refers_elsewhere, sidecars_of

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

GZIP = b"\x1f\x8b"

# Those that hold their own cells. Many of the others would open whatever a file names.
_DRIVERS = [
    "GTiff", "HFA", "netCDF", "HDF5", "HDF5Image", "GRIB", "GPKG", "AAIGrid", "AIG", "EHdr",
    "ENVI", "RRASTER", "GSAG", "GSBG", "GS7BG", "NWT_GRD", "NWT_GRC", "RST", "SAGA", "PCRaster",
    "DTED", "SRTMHGT", "USGSDEM", "XYZ", "GXF", "ZMap", "BT", "LAN", "HF2", "GTX", "SIGDEM",
    "PNG", "JPEG", "JP2OpenJPEG", "GIF", "BMP", "WEBP", "PNM",
]  # fmt: skip
_SETTINGS = {
    "GDAL_CACHEMAX": 2**25,  # so that no rank comes to hold the whole map
    "GDAL_NETCDF_ASSUME_LONGLAT": "YES",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
}


@contextlib.contextmanager
def gdal(name: str, failure: str = "is damaged, or cannot be read") -> Iterator[None]:
    """Set GDAL up for work on this file, and turn its errors into messages."""
    try:
        import rasterio
        from rasterio._err import CPLE_BaseError
    except ImportError:
        raise InputError(
            f"to read {name}, install rasterio: pip install 'hpcsim[rasters]'"
        ) from None
    errors = rasterio.errors.RasterioError, rasterio.errors.CRSError, CPLE_BaseError, UnicodeError
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.Env(**_SETTINGS):
            yield
    except errors as error:
        cause = " ".join(str(error.__cause__ or error).split())
        if "not recognized as" in cause:
            raise InputError(
                f"{name} is damaged, or is none of the kinds that a map can be: .npy, .csv, or a "
                "raster that holds its own cells, such as a GeoTIFF"
            ) from None
        raise InputError(f"{name} {failure}: {cause}") from None


class Raster(Reader):
    """A cell has no data if the mask, the no-data value or an alpha band says so."""

    def __init__(
        self, path: Path, band: int | None, variable: str | None = None, name: str = ""
    ) -> None:
        self.name = name or str(path)
        with path.open("rb") as file:
            self._address = "/vsigzip/" * (file.read(2) == GZIP) + str(path)
        with gdal(self.name):
            _expect_self_contained(path)
        with self._opened() as raster:
            self._address = self._choose_variable(raster, variable)
        with self._opened() as raster:
            self.shape = raster.height, raster.width
            alphas = [k for k, one in enumerate(raster.colorinterp, 1) if one.name == "alpha"]
            self._band = band or choose_band(self.name, raster.count - len(alphas), None)
            choose_band(self.name, raster.count, self._band)
            self._alphas = [k for k in alphas if k != self._band]
            self.no_data = raster.nodatavals[self._band - 1]
            self.scaling = raster.scales[self._band - 1], raster.offsets[self._band - 1]
            self.georeferencing = self._place(raster)

    def read(self, rect: Rect) -> Window:
        window = rect[:2], rect[2:]
        with self._opened() as raster:
            found = raster.read(self._band, window=window, masked=True)
            missing = np.ma.getmaskarray(found)  # GDAL's mask is only one of the three
            for alpha in self._alphas:
                missing |= raster.read(alpha, window=window) == 0
        return found.data, missing | is_no_data(found.data, self.no_data)

    def _choose_variable(self, raster: "DatasetReader", variable: str | None) -> str:
        listed = [v for k, v in raster.tags(ns="SUBDATASETS").items() if k.endswith("_NAME")]
        addresses = {address.rpartition(":")[2].strip("/"): address for address in listed}
        if raster.count and (variable is None or not addresses):
            only = raster.tags(1).get("NETCDF_VARNAME")
            if variable is not None:
                choose_name(variable, [only] if only else [], f"{self.name} has no variable")
            return self._address
        if variable is None:
            raise InputError(
                f"{self.name} has the variables {', '.join(addresses) or '(none)'}. Name one, as "
                'in { file = ..., variable = "..." }'
            )
        return str(addresses[choose_name(variable, addresses, f"{self.name} has no variable")])

    def _place(self, raster: "DatasetReader") -> Georeferencing | None:
        transform = tuple(raster.transform)[:6]
        if raster.transform.is_identity:  # what GDAL gives a file that has none
            if raster.gcps[0] or raster.rpcs:
                raise InputError(
                    f"{self.name} is placed only by control points. Put it on a grid with gdalwarp"
                )
            return None
        if raster.transform.is_degenerate or not np.isfinite(transform).all():
            raise InputError(f"{self.name} is damaged: its cells have no size")
        return Georeferencing(raster.crs.to_wkt() if raster.crs else "", transform)

    @contextlib.contextmanager
    def _opened(self) -> Iterator["DatasetReader"]:
        with gdal(self.name), _open(self._address, _DRIVERS) as raster:
            yield raster


def _open(address: str, drivers: list[str]) -> "DatasetReader":
    from rasterio.io import DatasetReader

    raster = DatasetReader(address, driver=drivers, sharing=False)
    if "OVERVIEW_FILE" in map(str.upper, raster.tags(ns="OVERVIEWS")):
        raster.close()
        raise refers_elsewhere(address)
    return raster


def _expect_self_contained(path: Path) -> None:
    """Refuse a raster that refers to other files.

    GDAL opens a mask or an overview with any driver, and HDF5 follows its own links.
    """
    import h5py
    from rasterio.errors import RasterioIOError

    for beside in sidecars_of(path):
        if beside.suffix.lower() in (".msk", ".ovr"):
            try:
                _open(str(beside), ["GTiff", "HFA"]).close()
            except RasterioIOError:
                raise refers_elsewhere(f"{beside} is damaged, or") from None
    if not h5py.is_hdf5(path):
        return
    try:
        with h5py.File(path, "r", locking=False) as file:

            def leads_out(name: str, link: object) -> bool | None:
                if not isinstance(link, h5py.HardLink):
                    return isinstance(link, h5py.ExternalLink) or None
                item = file[name]
                outside = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
                return True if outside else None

            if file.visititems_links(leads_out):
                raise refers_elsewhere(path)
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
