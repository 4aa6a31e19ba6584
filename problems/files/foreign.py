"""Name the formats that are not read, each with a way to convert it."""

import re
from typing import IO

_UNPACK = "unpack it first"
_SAVE_V7 = "load it in MATLAB or Octave, and save it again with save -v7"
_MMWRITE = "save it with scipy.io.mmwrite"

_SIGNATURES = {
    rb"\x80[\x02-\x05]": (
        "a pickle, which could run code and is never loaded; "
        "save the array with numpy.save or scipy.sparse.save_npz"
    ),
    rb"MATLAB.{118}(?:\0\x02IM|\x02\0MI)": f"a MATLAB 7.3 file, which is HDF5 inside; {_SAVE_V7}",
    rb"MATLAB 5\.0 MAT": "a MATLAB file, damaged or inside an archive; unpack it or save it anew",
    rb"Octave-1-[LB]": f"in Octave's binary format; {_SAVE_V7}",
    # Version 4 has no signature, so go by its five integers and the name that follows them.
    rb"(?:[\0-\x34]\0{3}.{8}[\0\1]\0{3}.\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}.)[A-Za-z]\w*\0": (
        f"a MATLAB 4 file; {_SAVE_V7}"
    ),
    rb"\x89HDF\r\n": f"an HDF5 file; read the array with h5py, and {_MMWRITE}",
    rb"CDF[\1\2\5]": f"a NetCDF file; read the array with netCDF4, and {_MMWRITE}",
    rb"(?:\0{4})?\0\x12\x7b[\x4e\x50]": (
        f"in PETSc's binary format; read it with PETSc's PetscBinaryIO.py, and {_MMWRITE}"
    ),
    rb"PAR1.?\0|PAR1\x15|ARROW1\0": "a Parquet or Arrow table; export it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file; export it as CSV",
    rb"RD[XA][23]\n": "R data; save the matrix with Matrix::writeMM or write.csv",
    rb"PK\x03\x04": f"a zip archive inside another archive; {_UNPACK}",
    rb"\x1f\x8b": f"compressed with gzip inside another archive; {_UNPACK}",
    rb"BZh[1-9]1AY": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a": f"a 7-Zip or RAR archive; {_UNPACK}",
    rb"(?i)\s*<(?:!doctype )?html": "a web page; download the file that it links to",
    # hypre begins with the ranges of a rank's rows and columns, and prints values with %.14e.
    rb"(\d+) \d+ \1 \d+\r?\n\1 \d+ \S+\r?\n|(\d+) \d+\r?\n\2 -?\d\.\d{14}e[-+]\d+\r?\n": (
        "in hypre's IJ format; join the ranks' files without their first lines, and head the "
        "columns 'i j value', or 'index value' for a vector"
    ),
    rb"%?Mat Object:|%Vec Object:|Vec Object:.*\nProcess \[1\]": (
        "a PETSc viewer's text; view it in the format ascii_matrixmarket, or keep only the values"
    ),
    rb"[^\n]{0,80}\n? *Processor +Row Index +Col Index": (
        "printed by Trilinos; write it with its own Matrix Market writer"
    ),
    rb"\s*(?:<[^>]*sparse |\(np\.int\d+\(|\(\d+, ?\d+\)[ \t]+[-(\d]\S*\r?\n\s*\()": (
        "a sparse matrix as SciPy or deal.II prints it, which may leave out entries or digits; "
        "save it as Matrix Market"
    ),
    rb"(?:/\*.*\*/)?\s*FoamFile\s": "an OpenFOAM file; export it as Matrix Market",
    rb"(?:\$[^\n]*\n)*DMIG[ *,]": f"a Nastran DMIG matrix; read it with pyNastran, and {_MMWRITE}",
}


def check_not_foreign(head: bytes, stream: IO[bytes]) -> None:
    """Refuse a stream that begins with the `head` of one of these formats."""
    for signature, description in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            raise ValueError(f"the file is {description}")
    if head.startswith(b"# Created by Octave"):
        # Only comments part its variables, which would be read as one table.
        if sum(line.startswith(b"# name:") for line in stream) > 1:
            raise ValueError(f"the file is Octave's text with several variables; {_SAVE_V7}")
        stream.seek(0)
