"""Limits that keep a small file from claiming a large amount of memory.

What a file really stores is never limited, only what it implies beyond that.
"""

MAX_IMPLIED = 10**8
"""How far a dimension, or the size of a densified array, may exceed the stored entries."""

MAX_UNPACKED_BYTES = 2**30
"""What a compressed file may unpack to however well it is packed."""

MAX_PACKING_RATIO = 100
"""How well a file may be packed if it unpacks to more than `MAX_UNPACKED_BYTES`."""


def check_implied_size(size: int, stored: int, unit: str) -> None:
    """Refuse `size` rows, columns or values that rest on only `stored` entries."""
    if size > stored + MAX_IMPLIED:
        raise ValueError(
            f"{size:,} {unit} are declared for only {stored:,} stored entries; "
            f"the limit is {MAX_IMPLIED:,} more than are stored"
        )


def index_type(size: int) -> str:
    """The narrower of SciPy's two types of index that can count to `size`."""
    return "int32" if size < 2**31 else "int64"


def unpacked_limit(packed: int) -> int:
    """How many bytes a compressed file of `packed` bytes may unpack to."""
    return max(MAX_UNPACKED_BYTES, MAX_PACKING_RATIO * packed)


def check_unpacked_size(unpacked: int, packed: int) -> None:
    """Refuse a decompression bomb."""
    if unpacked > unpacked_limit(packed):
        raise ValueError(
            f"its {packed:,} bytes unpack to more than the limit of {unpacked_limit(packed):,}; "
            "if that is intended, save it uncompressed"
        )
