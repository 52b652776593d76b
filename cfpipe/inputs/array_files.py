"""Named arrays from .mat (v5 to v7.3), HDF5, .npz, .npy and text files. Nothing is unpickled.

A field of a struct is named `struct.field`. The cells of a cell array, and the elements of a struct
array, become further axes at the end. Every size is checked before the data are unpacked.
"""

import io
import math
import re
import shutil
import struct
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Array
from cfpipe.core.errors import InputError
from cfpipe.inputs.archives import ZIP, is_compressed, is_document, unpacked
from cfpipe.inputs.kinds import refuse_foreign
from cfpipe.inputs.matrices import read_matrix
from cfpipe.inputs.sheets import MAX_SIZE_MB

MAX_ELEMENTS = 250_000_000
MAX_PACKED_MB = 100
_MAX_NESTED_BYTES = 1e9
_MAX_DEPTH = 4


@dataclass
class Loader:
    """Call it for a variable's values. Its `shape` and `sliced` need no memory, if it has them.

    `sliced` gives something that reads only the part that it is indexed with.
    """

    load: Callable[[], Array]
    shape: tuple[int, ...] | None = None
    sliced: Callable[[], Any] | None = None
    name: str = ""

    @cached_property
    def _values(self) -> Array:
        with explained():
            values = self.load()
        if values.dtype.kind not in "biufc":
            raise InputError(f"{self.name or 'it'} is not a plain numeric array; save one")
        return values

    def __call__(self) -> Array:
        return self._values


class Cells(np.ndarray):
    """An array whose last axes were those of a cell array or of a struct array."""


Variables = dict[str, Loader]


@contextmanager
def open_arrays(
    path: Path, nested: Callable[[Variables], bool], keys: Deployment
) -> Iterator[Variables]:
    """`nested` says, from the plain variables, whether a struct's fields are worth listing too."""
    try:
        file: IO[bytes] = path.open("rb")
    except OSError as error:
        raise InputError(f"{error.strerror}; check the path") from None
    with file:
        with explained():
            variables = _variables(file, nested, keys)
        yield {name: replace(loader, name=name) for name, loader in variables.items()}


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each reader has errors of its own for a damaged file
        raise InputError(
            f"cannot be read as a .mat or .npz file ({error}); save it again"
        ) from None


def _variables(
    file: IO[bytes],
    nested: Callable[[Variables], bool],
    keys: Deployment,
) -> Variables:
    head = file.read(1000)
    refuse_foreign(head)
    if is_compressed(head) and not (head.startswith(ZIP) and is_document(_members(file))):
        file = io.BytesIO(unpacked(_whole(file, MAX_PACKED_MB), MAX_PACKED_MB))
        head = file.read(1000)
    file.seek(0)
    refuse_foreign(head)
    if head.startswith(b"\x93NUMPY"):
        return {"": Loader(partial(_npy, "it", file), _npy_shape(file), partial(_Mapped, file))}
    if head.startswith(ZIP) and "[Content_Types].xml" not in _members(file):
        archive = zipfile.ZipFile(file)
        return {
            member.removesuffix(".npy"): _npz_member(archive, member)
            for member in archive.namelist()
        }
    if b"\x89HDF" in (head[:4], head[512:516]):
        import h5py

        return dict(_hdf5(h5py.File(file, "r"), "", matlab=head[:4] != b"\x89HDF"))
    version_4 = re.match(
        rb"(?s)([\x00-\x34]\x00\x00\x00|\x00\x00[\x03\x04].).{8}(\x00{4}|\x01\x00{3}|\x00{3}\x01)",
        head,
    )
    if head[126:128] in (b"IM", b"MI") or version_4:
        return _mat(file, nested)
    name, values = read_matrix(_whole(file, MAX_SIZE_MB), keys)
    return {name: Loader(lambda: values.view(Cells) if values.ndim == 3 else values)}


def _members(file: IO[bytes]) -> list[str]:
    names = zipfile.ZipFile(file).namelist()
    return [name for name in names if name.endswith(".npy")] or names


def _whole(file: IO[bytes], limit_mb: int) -> bytes:
    if file.seek(0, io.SEEK_END) > limit_mb * 1e6:
        raise InputError(
            f"is past the limit of {limit_mb} MB for its kind; save it as .mat or .npz"
        )
    file.seek(0)
    return file.read()


def _check_size(name: str, count: float) -> None:
    if count > MAX_ELEMENTS:
        raise InputError(
            f"{name} has {count:.1e} entries, past the limit of {MAX_ELEMENTS:.1e}; "
            "split the setups over several files"
        )


def _npz_member(archive: zipfile.ZipFile, member: str) -> Loader:
    def load() -> Array:
        with archive.open(member) as stream:
            return _npy(member.removesuffix(".npy"), stream)

    def unpack() -> _Mapped:
        file = tempfile.TemporaryFile()  # noqa: SIM115  (it lasts as long as its reader)
        with archive.open(member) as stream:
            shutil.copyfileobj(stream, file)
        reader = _Mapped(file)
        weakref.finalize(reader, file.close)
        return reader

    with archive.open(member) as stream:
        return Loader(load, _npy_shape(stream) if member.endswith(".npy") else None, unpack)


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    stream.seek(0)
    first = np.lib.format.read_magic(stream)[0] == 1
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    return read(stream)


def _npy_shape(stream: IO[bytes]) -> tuple[int, ...] | None:
    shape, _, dtype = _npy_header(stream)
    return shape if dtype.kind in "biufc" else None


@dataclass
class _Mapped:
    """A .npy file. It is mapped anew for each part, so that what was read does not add up."""

    file: IO[bytes]

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        shape, by_column, dtype = _npy_header(self.file)
        if isinstance(self.file, io.BytesIO):
            return _npy("it", self.file)[index]
        order: Any = "F" if by_column else "C"
        return np.array(np.memmap(self.file, dtype, "r", self.file.tell(), shape, order)[index])


def _npy(name: str, stream: IO[bytes]) -> Array:
    shape, _, dtype = _npy_header(stream)
    if dtype.kind not in "biufc":
        return np.array(None)
    _check_size(name, math.prod(shape))
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _stacked(name: str, cells: list[Array], shape: tuple[int, ...]) -> Array:
    """The cells, which are listed row by row, on axes of this shape after their own."""
    if len({cell.shape for cell in cells}) != 1 or len(cells) != math.prod(shape):
        raise InputError(
            f"the cells of {name} differ in size; give every setup the same APs and UEs"
        )
    if len(cells) == 1:
        return cells[0]
    _check_size(name, len(cells) * cells[0].size)
    return (
        np.stack(cells, axis=-1).reshape(*cells[0].shape, *(n for n in shape if n > 1)).view(Cells)
    )


def _unpacked_sizes(file: IO[bytes]) -> list[int]:
    """The bytes that each variable of a v5 to v7 file takes, from its first few."""
    file.seek(126)
    mark, sizes = file.read(2), []
    order = "<" if mark == b"IM" else ">"
    while mark in (b"IM", b"MI") and len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == 15:  # compressed
            tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
        sizes.append(struct.unpack(f"{order}II", tag)[1])
        file.seek(end)
    return sizes


def _mat(file: IO[bytes], nested: Callable[[Variables], bool]) -> Variables:
    from scipy import io as matlab

    sizes = _unpacked_sizes(file)
    try:
        listed = matlab.whosmat(file)
    except (TypeError, ValueError):  # it fails on MATLAB's objects, which a workspace may hold
        listed = []
        for name, single in matlab.matlab.varmats_from_mat(file):
            with suppress(TypeError, ValueError):
                listed.append((name, (), "object"))
                listed[-1] = matlab.whosmat(single)[0]

    @cache
    def load(at: int) -> Any:
        name, shape, kind = listed[at]
        _check_size(name, math.prod(shape))
        if kind in ("cell", "struct") and sizes[at] > _MAX_NESTED_BYTES:
            raise InputError(f"{name} unpacks to {sizes[at] / 1e9:.1f} GB, past the limit of 1 GB")
        return matlab.loadmat(file, variable_names=[name], spmatrix=False)[name]

    variables: Variables = {
        name: Loader(
            partial(lambda name, at: _plain(name, load(at)), name, at),
            None if kind == "cell" else shape,
        )
        for at, (name, shape, kind) in enumerate(listed)
        if kind != "struct"
    }
    if nested(variables):
        for at, (name, _, kind) in enumerate(listed):
            if kind in ("struct", "cell"):
                variables |= {
                    full: Loader(x) for full, x in _fields(name, [load(at)], (1,), _MAX_DEPTH)
                }
    return variables


def _plain(name: str, value: Any) -> Array:
    from scipy import sparse

    if sparse.issparse(value):
        _check_size(name, math.prod(value.shape))
        return value.toarray()
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:
        return _stacked(name, [_plain(name, cell) for cell in value.ravel()], value.shape)
    return np.asarray(value)


def _fields(
    name: str, values: list[Any], shape: tuple[int, ...], depth: int
) -> Iterator[tuple[str, Callable[[], Array]]]:
    """The fields of structs, of which there is one in `values` for each place in `shape`."""
    first = values[0]
    if not isinstance(first, np.ndarray) or not first.size or depth == 0:
        return
    if first.dtype == object:
        cells = [cell for value in values for cell in np.ravel(value)]
        yield from _fields(name, cells, (*shape, *first.shape), depth)
    if any(getattr(value, "dtype", None) != first.dtype for value in values):
        return
    for field in first.dtype.names or ():
        inner = [element[field] for value in values for element in value.ravel()]
        full, axes = f"{name}.{field}", (*shape, *first.shape)
        deeper = list(_fields(full, inner, axes, depth - 1))  # a struct, or cells of structs
        yield from deeper or [(full, partial(_field, full, inner, axes))]


def _field(name: str, values: list[Any], shape: tuple[int, ...]) -> Array:
    return _stacked(name, [_plain(name, value) for value in values], shape)


def _hdf5(group: Any, prefix: str, matlab: bool) -> Iterator[tuple[str, Loader]]:
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        if hasattr(node, "shape") or "MATLAB_sparse" in node.attrs:
            loader = Loader(partial(_hdf5_array, prefix + name, node, matlab))
            if hasattr(node, "shape") and node.shape and node.dtype != object:
                shape = node.shape[::-1] if matlab else node.shape
                loader = replace(loader, shape=shape, sliced=partial(_Hdf5Slices, node, matlab))
            yield prefix + name, loader
        elif prefix.count(".") < _MAX_DEPTH:
            yield from _hdf5(node, f"{prefix}{name}.", matlab)


def _hdf5_array(name: str, node: Any, matlab: bool, copies: int = 1, depth: int = 0) -> Array:
    from scipy import sparse

    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        _check_size(name, copies * math.prod(shape))
        if "data" not in node:
            return np.zeros(shape)
        return sparse.csc_array((node["data"][:], node["ir"][:], node["jc"][:]), shape).toarray()
    kind = node.attrs.get("MATLAB_class", b"double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if not hasattr(node, "shape") or kind in ("char", "string", "table") or depth > _MAX_DEPTH:
        return np.array(None)
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    _check_size(name, copies * math.prod(node.shape))
    values = np.asarray(node[()])
    values = values.T if matlab else values  # MATLAB's arrays are column-major
    if values.dtype == object and matlab:
        cells = (node.file[reference] for reference in values.ravel())
        arrays = [_hdf5_array(name, x, matlab, copies * values.size, depth + 1) for x in cells]
        return _stacked(name, arrays, values.shape)
    return _complex(values)


def _complex(values: Array) -> Array:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


@dataclass
class _Hdf5Slices:
    node: Any
    matlab: bool

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return _complex(self.node[index[::-1]].T if self.matlab else self.node[index])
