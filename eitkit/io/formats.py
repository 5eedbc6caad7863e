"""Tell a file's format by its content, and name those that we know but do not read."""

import re
import zipfile
from pathlib import Path

from eitkit.io import files

_AS_TABLE = "Save the readings as CSV, .xlsx or .npy"
_UNPACK = "Unpack it, and name a file in it"
# The first bytes, what they mean, and what to do.
_UNREAD = [
    (
        b"\xd0\xcf\x11\xe0",
        "an old Office document, such as an .xls workbook",
        "Save it as .xlsx or CSV",
    ),
    (b"%PDF", "a PDF document", _AS_TABLE),
    (b"{\\rtf", "rich text", "Save it as plain text"),
    (b"\x89PNG", "a PNG picture", "Name the file with the readings"),
    (b"\xff\xd8\xff", "a JPEG picture", "Name the file with the readings"),
    (b"GIF8", "a GIF picture", "Name the file with the readings"),
    (b"\x1f\x8b", "compressed with gzip", _UNPACK),
    (b"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (b"Rar!", "a RAR archive", _UNPACK),
    (b"PAR1", "a Parquet table", _AS_TABLE),
    (b"TDSm", "a LabVIEW TDMS file", _AS_TABLE),
    (b"SQLite format 3", "an SQLite database", _AS_TABLE),
    (b"Octave-1-", "in Octave's own binary format", "Save it there with `save -v7`"),
    (b"version https://git-lfs", "a Git LFS pointer to the real file", "Run `git lfs pull`"),
    (b"ISO-10303", "a STEP geometry, which has no mesh", "Mesh it in Gmsh, and save a .msh file"),
    *(
        (b"\x80" + bytes([k]) + b"\x95", "a pickle, which is never loaded", _AS_TABLE)
        for k in (4, 5)
    ),
]
_ENOUGH = 2048  # bytes


def format_of(path: Path) -> str:
    """Return "npy", "npz", "xlsx", "mat", "octave", "gmsh", "draeger", "text" or "binary".

    Raises:
        ValueError: It has a format that is known and not read. The message says how to convert it.
    """
    start = first_bytes(path)
    for magic, what, remedy in _UNREAD:
        if start.startswith(magic):
            raise ValueError(f"It is {what}. {remedy}.")
    if "<EIT_File>".encode("utf-16-le") in start[:200]:
        raise ValueError(
            "It is a CareFusion recording. Read it with eidors_readdata of EIDORS, and save the "
            "frames as a .mat file."
        )
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_format(path)
    hdf5 = b"\x89HDF" in (start[:4], start[512:516])
    if hdf5 or (b"MAT-file" in start[:116] and start[126:128] in (b"IM", b"MI")):
        return "mat"
    if b"---Draeger EIT-Software" in start[:100]:
        return "draeger"
    if re.match(rb"\s*\$(MeshFormat|NOD|NOE|Comments)\b", start):
        return "gmsh"
    if re.search(rb"^[#%] name: \w+\r?\n[#%] type: ", start, re.MULTILINE):
        return "octave"
    if files.is_text(start):
        return "text"
    if path.suffix.lower() == ".xls":  # before Excel 5, it had no container to mark it
        raise ValueError("It is an old .xls workbook. Save it as .xlsx or CSV.")
    return "mat" if path.suffix.lower() == ".mat" and _is_matlab_4(start) else "binary"


def first_bytes(path: Path) -> bytes:
    """Return enough of a file's start to tell its format."""
    with open(path, "rb") as file:
        return file.read(_ENOUGH)


def _zip_format(path: Path) -> str:
    with files.parsing("a zip archive"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if all(name.endswith(".npy") for name in names):
        return "npz"
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise ValueError("It is an .ods or .xlsb workbook. Save it as .xlsx or CSV.")
    if "word/document.xml" in names:
        raise ValueError(f"It is a Word document. {_AS_TABLE}.")
    raise ValueError(f"It is a zip archive. {_UNPACK}.")


def _is_matlab_4(start: bytes) -> bool:
    """Return whether the header is possible in MATLAB's version 4, which has no mark of its own."""
    words = [int.from_bytes(start[k : k + 4], "little") for k in range(0, 20, 4)]
    return words[0] < 100 and words[3] < 2 and 0 < words[4] < 100
