"""The folder that ``reproduce -o`` adds to, without losing what it held."""

import json
from itertools import count
from pathlib import Path
from typing import Any

from stepsizes import __version__
from stepsizes.problems.files import atomic_write, check_writable

_JSON_NAME, _JSON_VERSION = "reproduction.json", 1


class ResultsFolder:
    """Saves files, and keeps any that they would change in the new subfolder `earlier`."""

    def __init__(self, path: Path) -> None:
        # Refuse a folder that could not be written, before any time is spent.
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file, but -o takes a folder.")
        path.mkdir(parents=True, exist_ok=True)
        check_writable(path / _JSON_NAME)
        self.path = path
        self.earlier = next(p for k in count(1) if not (p := path / f"earlier-{k}").exists())

    def save(self, name: str, content: bytes) -> None:
        """Save a file."""
        target = self.path / name
        if target.is_file() and (old := target.read_bytes()) != content:
            self.earlier.mkdir(exist_ok=True)
            _write(self.earlier / name, old)
        _write(target, content)

    def add_tables(self, tables: list[dict[str, Any]]) -> None:
        """Save the JSON document, with these tables beside those that it has."""
        before = self._saved_tables()
        after = before | {table["name"]: table for table in tables}
        document = {
            "version": _JSON_VERSION,
            "stepsizes": __version__,
            "quick": any(table["quick"] for table in after.values()),
            "tables": list(after.values()),
        }
        content = (json.dumps(document, indent=1, allow_nan=False) + "\n").encode()
        if before and before.items() <= after.items():
            _write(self.path / _JSON_NAME, content)
        else:
            self.save(_JSON_NAME, content)

    def _saved_tables(self) -> dict[str, dict[str, Any]]:
        """The tables by name; none if the document is missing or is not as we write it."""
        try:
            document = json.loads((self.path / _JSON_NAME).read_bytes())
            version, tables = document.pop("version"), document.pop("tables")
            if version != _JSON_VERSION or set(document) != {"stepsizes", "quick"}:
                return {}
            return {table["name"]: document | table for table in tables}
        except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            return {}


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)
