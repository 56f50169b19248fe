"""VTK's XML files for an unstructured grid in pieces. Arrays are compressed, in base64.

dolfinx's own writers do not serve. `vtkhdf` calls every field "u", and takes a second one for the
next time step. `VTKFile` raises nothing on a full disk, and leaves a file cut short.
"""

import base64
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO
from xml.sax.saxutils import quoteattr

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Floats, Ints

# The names that dolfinx's own writer gives.
INDEX = "fields.pvd"
_LISTING = "fields000000.pvtu"
_PIECE = "fields_p{rank}_000000.vtu"
_ANY_PIECE = re.compile(_PIECE.replace(".", r"\.").format(rank="(0|[1-9][0-9]*)"))

_BLOCK_BYTES = 2**20
_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}


@dataclass(frozen=True)
class Piece:
    """One rank's part of the grid. Every rank has the same arrays, even if they are empty.

    Attributes:
        points: `(points, 3)`.
        connectivity: `(cells, nodes)` rows of `points`, in VTK's order.
        cell_type: VTK's number for all the cells.
        point_data, cell_data: by name, one row for each point or cell.
        active: the point data that viewers take as "Scalars", "Vectors" and "Tensors".
        component_names: for the point data that have them.
    """

    points: Floats
    connectivity: Ints
    cell_type: int
    point_data: Mapping[str, np.ndarray]
    cell_data: Mapping[str, np.ndarray]
    active: Mapping[str, str]
    component_names: Mapping[str, tuple[str, ...]]


def is_ours(name: str) -> bool:
    """Whether `write` gives a file this name, on any number of ranks."""
    return name in (INDEX, _LISTING) or bool(_ANY_PIECE.fullmatch(name))


def file_names(ranks: int) -> list[str]:
    """The files that this many ranks write. Each comes after those that it refers to."""
    return [*(_PIECE.format(rank=rank) for rank in range(ranks)), _LISTING, INDEX]


def write(folder: Path, piece: Piece, rank: int, ranks: int) -> None:
    """Write this rank's piece. Rank 0 adds the list of the pieces, and the index."""
    with (folder / _PIECE.format(rank=rank)).open("wb") as file:
        _write_piece(file, piece)
    if rank == 0:
        (folder / _LISTING).write_text(_listing(piece, ranks), encoding="utf-8")
        entry = f'<DataSet timestep="0" part="0" file="{_LISTING}"/>\n'
        (folder / INDEX).write_text(
            _opening("Collection") + entry + _closing("Collection"), encoding="utf-8"
        )


def _write_piece(file: BinaryIO, piece: Piece) -> None:
    count, per_cell = piece.connectivity.shape
    cells = {
        "connectivity": piece.connectivity.ravel(),
        "offsets": per_cell * np.arange(1, count + 1),
        "types": np.full(count, piece.cell_type, dtype=np.uint8),
    }
    size = _attributes({"NumberOfPoints": len(piece.points), "NumberOfCells": count})
    file.write(f"{_opening('UnstructuredGrid')}<Piece{size}>\n".encode())
    for tag, attributes, arrays in [*_sections(piece), ("Cells", "", cells)]:
        file.write(f"<{tag}{attributes}>\n".encode())
        for name, array in arrays.items():
            file.write(f'<DataArray{_described(piece, name, array)} format="binary">'.encode())
            file.writelines(_encoded(array))
            file.write(b"</DataArray>\n")
        file.write(f"</{tag}>\n".encode())
    file.write(f"</Piece>\n{_closing('UnstructuredGrid')}".encode())


def _listing(piece: Piece, ranks: int) -> str:
    lines = []
    for tag, attributes, arrays in _sections(piece):
        entries = [f"<PDataArray{_described(piece, *item)}/>\n" for item in arrays.items()]
        lines += [f"<P{tag}{attributes}>\n", *entries, f"</P{tag}>\n"]
    lines += [f'<Piece Source="{_PIECE.format(rank=rank)}"/>\n' for rank in range(ranks)]
    return _opening("PUnstructuredGrid") + "".join(lines) + _closing("PUnstructuredGrid")


def _sections(piece: Piece) -> list[tuple[str, str, Mapping[str, np.ndarray]]]:
    """The tag, the attributes and the arrays of what both a piece and the listing declare."""
    return [
        ("PointData", _attributes(piece.active), piece.point_data),
        ("CellData", "", piece.cell_data),
        ("Points", "", {"Points": piece.points}),
    ]


def _described(piece: Piece, name: str, array: np.ndarray) -> str:
    labels = piece.component_names.get(name, ())
    return _attributes(
        {
            "type": f"{_TYPE_NAMES[array.dtype.kind]}{8 * array.itemsize}",
            "Name": name,
            **({"NumberOfComponents": array.shape[1]} if array.ndim == 2 else {}),
            **{f"ComponentName{i}": label for i, label in enumerate(labels)},
        }
    )


def _encoded(array: np.ndarray) -> tuple[bytes, bytes]:
    """A header with the sizes of the blocks, and the blocks, each compressed by itself."""
    raw = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    blocks = [
        zlib.compress(raw[start : start + _BLOCK_BYTES].data, level=1)
        for start in range(0, len(raw), _BLOCK_BYTES)
    ]
    header = [len(blocks), _BLOCK_BYTES, len(raw) % _BLOCK_BYTES, *map(len, blocks)]
    return base64.b64encode(np.array(header, "<u8").tobytes()), base64.b64encode(b"".join(blocks))


def _attributes(values: Mapping[str, object]) -> str:
    return "".join(f" {name}={quoteattr(str(value))}" for name, value in values.items())


def _opening(kind: str) -> str:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" '
        f'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<{kind}>\n'
    )


def _closing(kind: str) -> str:
    return f"</{kind}>\n</VTKFile>\n"
