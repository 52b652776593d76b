"""What a file is, by its content. One that cfpipe does not read is refused by its name."""

import re

from cfpipe.core.errors import InputError
from cfpipe.inputs.files import decode

#: A pattern for the first bytes, what they mean, and the fix.
_FOREIGN = (
    (rb"version https://git-lfs", "a Git LFS pointer, and not the data", "run git lfs pull"),
    (rb"/annex/objects/", "a git-annex pointer, and not the data", "run git annex get"),
    (
        rb"\x80[\x02-\x05][^\x00]",
        "a pickle, which is never opened",
        "save the arrays with np.savez",
    ),
    (
        rb"(?s)PK\x03\x04.{26}[^\x00]{0,200}data\.pkl",
        "a PyTorch pickle",
        "save the arrays with np.savez",
    ),
    (rb"# Created by Octave", "Octave's text format", "save it again with save -v7"),
    (rb"Octave-1-[LB]", "Octave's binary format", "save it again with save -v7"),
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF file", "save it as NetCDF-4, .npz or .mat"),
    (rb"PAR1|ARROW1", "a Parquet or Arrow table", "save it as CSV"),
    (rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]", "one of R's own files", "save it as CSV"),
    (rb"%PDF|\x89PNG|\xff\xd8\xff", "a picture or a PDF", "give the numbers themselves"),
    (rb"(?i)\s*<(!doctype html|html)", "a web page", "download the file itself"),
    (
        rb"(?s)\s*#.{0,200}(Transmitter|Receiver) Set",
        "a listing of Wireless InSite, with the coordinates of one transmitter's receivers",
        "gather all the transmitters' path losses in one matrix, with a row for each AP",
    ),
    (
        rb'(?s)\s*\{.{0,600}"elements"\s*:\s*\[|.{0,200}<osm\b',
        "raw OpenStreetMap data, as Overpass gives them",
        "export them as GeoJSON",
    ),
)


def refuse_foreign(head: bytes) -> None:
    for pattern, what, fix in _FOREIGN:
        if re.match(pattern, head[:1000]):
            raise InputError(f"this is {what}; {fix}")


def require_text(data: bytes) -> None:
    """Unknown bytes are never parsed as a table."""
    start = decode(data[:4096])
    if len(re.findall(r"[\x00-\x08\x0e-\x19\x1b]", start)) > len(start) / 100:
        raise InputError(
            "cannot be read, as it is a binary file of a kind that cfpipe does not know; "
            "save it as .mat, .npz or CSV"
        )


def gis_format(head: bytes) -> str | None:
    """`head` is a file's first and last few thousand bytes, where a zip archive lists its files."""
    if head.startswith(b"SQLite format 3"):
        return "GeoPackage"
    if head.startswith(b"\x00\x00\x27\x0a") or re.match(rb"(?is)PK\x03\x04.*\.shp", head):
        return "Shapefile"
    if re.match(rb"(?s)[^<]{0,8}<.{0,600}\bkml\b|PK\x03\x04.*\.kml", head):
        return "KML"
    return None


def holds_arrays(head: bytes) -> bool:
    """A .mat, HDF5, .npy or .npz file."""
    npz = re.match(rb"(?s)PK\x03\x04.{26}[^\x00]{0,200}\.npy", head)
    return bool(npz) or head.startswith((b"MATLAB ", b"\x89HDF", b"\x93NUMPY"))
