"""Small files in the formats that need more than a line of text."""

import io
import tarfile

from scipy.io import savemat


def saved(write, *arrays, **named):
    write(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def matlab(compress=False, **variables):
    content = saved(savemat, variables, do_compression=compress)
    return b"MATLAB 5.0 MAT-file".ljust(116) + content[116:]  # the date would vary the damage


def tar(files, form=tarfile.GNU_FORMAT):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w", format=form) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def boeing(kind, layout="", values="", load_layout="", sizes=(2, 2, 3), places="134\n122"):
    """By default the lower triangle of a 2 x 2 matrix, in fields that touch."""
    lines = [
        "% 1 title".ljust(72) + "KEY",
        "".join(f"{count:14}" for count in (3, 1, 1, 1, int(bool(load_layout)))),
        kind.ljust(14) + "".join(f"{size:14}" for size in (*sizes, 0)),
        f"{'(8I1)':16}{'(8I1)':16}{layout:20}{load_layout}",
        *["F".ljust(14) + f"{1:14}{0:14}"] * bool(load_layout),
        places,
        values,
    ]
    return "\n".join(lines) + "\n"
