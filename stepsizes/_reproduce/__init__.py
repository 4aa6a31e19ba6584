"""The tables and figures of four papers, recomputed through the public interface."""

import re
from collections.abc import Callable
from typing import NamedTuple

from stepsizes._reproduce import _figures, barzilai_borwein, dai_yuan, di_serafino, farid
from stepsizes._reproduce._tables import Table


class Paper(NamedTuple):
    """A paper. `tables` and `figures` take whether to scale the long runs down."""

    names: tuple[str, ...]
    citation: str
    tables: Callable[[bool], list[Table]]
    figures: Callable[[bool], _figures.Drawings] = lambda quick: {}


PAPERS = (
    Paper(
        ("barzilai-borwein", "borwein", "bb"),
        "Barzilai and Borwein (1988)",
        barzilai_borwein.tables,
    ),
    Paper(("dai-yuan", "yuan", "dy"), "Dai and Yuan (2003)", dai_yuan.tables, _figures.of_dai_yuan),
    Paper(
        ("di-serafino", "serafino"),
        "di Serafino, Ruggiero, Toraldo and Zanni (2018)",
        di_serafino.tables,
        _figures.of_di_serafino,
    ),
    Paper(("farid", "tmdgrad"), "Farid, Leong and Hassan (2010)", farid.tables, _figures.of_farid),
)


def select(name: str) -> tuple[Paper, ...]:
    """All papers, or the one whose name or citation starts so, in any case and punctuation."""
    wanted = _bare(name)
    if wanted == "all":
        return PAPERS
    found = tuple(
        paper
        for paper in PAPERS
        if any(_bare(known).startswith(wanted) for known in (*paper.names, paper.citation))
    )
    if len(found) != 1:
        fault = "fits several papers" if found else "is not a known paper"
        choices = ", ".join(paper.names[0] for paper in found or PAPERS)
        raise ValueError(f"{name!r} {fault}; choose from {choices}.")
    return found


def _bare(name: str) -> str:
    return re.sub(r"\band\b|\bet al\b|[\W_]", "", name.lower())
