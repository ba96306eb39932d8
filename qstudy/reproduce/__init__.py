"""The published tables that we recompute, and what becomes of each printed figure."""

from collections.abc import Iterable

from qenvs.errors import unknown_name
from qstudy.reproduce import bhulai, cao_wan, dai_gluzman, kwon, suri, xia_cao
from qstudy.reproduce.comparison import Comparison, Table

__all__ = ["PAPERS", "SLOW", "TABLES", "Comparison", "Table", "select", "verdict"]

PAPERS: dict[str, tuple[Table, ...]] = {
    "bhulai": bhulai.TABLES,
    "cao-wan": cao_wan.TABLES,
    "dai-gluzman": dai_gluzman.TABLES,
    "kwon": kwon.TABLES,
    "suri": suri.TABLES,
    "xia-cao": xia_cao.TABLES,
}
TABLES: dict[str, Table] = {table.name: table for paper in PAPERS.values() for table in paper}
SLOW = frozenset({"bhulai-2.10", "dai-gluzman-bh"})


def select(names: Iterable[str], slow: bool = False) -> list[Table]:
    """Return the tables that names of tables, names of papers or `"all"` stand for, once each.

    A paper or `"all"` leaves out the tables in `SLOW`, unless `slow` is set.
    """
    groups = {**PAPERS, "all": tuple(TABLES.values())}
    chosen: list[Table] = []
    for name in names:
        if name.lower() in TABLES:
            chosen.append(TABLES[name.lower()])
        elif name.lower() in groups:
            chosen += [table for table in groups[name.lower()] if slow or table.name not in SLOW]
        else:
            raise unknown_name("table or paper", name, [*groups, *TABLES])
    return list(dict.fromkeys(chosen))


def verdict(comparison: Comparison) -> str:
    """Return `"agrees"` or `"differs"`, by the tolerance, or else which figure is missing."""
    if comparison.difference is None:
        return "not computed" if comparison.computed is None else "not printed"
    return "agrees" if comparison.agrees else "differs"
