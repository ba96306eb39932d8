"""The scores across problems, as tables of text and as files."""

from collections.abc import Callable

from qstudy.messages import percent
from qstudy.overall.scores import ROUND_GAPS, Method, Overall
from qstudy.report import exports
from qstudy.report.tables import Table
from qstudy.summary import Spread

_IN_WORDS = {"Method", "Beats"}


def _table(rows: list[dict[str, str]]) -> Table:
    headings = list(rows[0]) if rows else []
    cells = [list(row.values()) for row in rows]
    return Table(headings, cells, frozenset(headings) - _IN_WORDS).without_empty_columns()


def whole_percent(share: float) -> str:
    """Return a share in whole percent. Only all and none may read 100% and 0%."""
    return f"{share:.0%}" if share in (0, 1) or 0.005 < share < 0.995 else f"{share:.2%}"


def _ends(spread: Spread, shown: Callable[[float], str]) -> str:
    return " to ".join(map(shown, spread.interval or ()))


def _coverage(count: int, overall: Overall) -> str:
    total = len(overall.problems)
    return f"{count:,}" if count == total else f"only {count:,} of {total:,}"


def score_table(overall: Overall) -> Table:
    """Return each method's interquartile mean gap."""
    return _table(
        [
            {
                "Method": each.label,
                "IQM gap": percent(each.iqm.value),
                "95% interval": _ends(each.iqm, percent),
                "Problems": _coverage(len(each.gaps), overall),
                "Worst gap": percent(each.worst),
                "Runs": f"{each.runs:,}",
                "Failed": f"{each.failed:,}" if each.failed else "",
            }
            for each in overall.methods.values()
        ]
    )


def profile_table(overall: Overall) -> Table:
    """Return the profiles at a few round gaps, of the methods that ran on all problems."""

    def cell(method: Method, gap: float) -> str:
        share = method.profile[overall.thresholds.index(gap)]
        ends = _ends(share, whole_percent)
        return whole_percent(share.value) + (ends and f" ({ends})")

    return _table(
        [
            {"Method": each.label}
            | {f"Within {100 * gap:g}%": cell(each, gap) for gap in ROUND_GAPS}
            for each in overall.methods.values()
            if each.is_complete
        ]
    )


def chance_table(overall: Overall) -> Table:
    """Return the chance that each method beats each one below it."""
    is_uneven = any(pair.problems < len(overall.problems) for pair in overall.pairs)
    return _table(
        [
            {
                "Method": pair.method,
                "Beats": pair.other,
                "Chance": whole_percent(pair.chance.value),
                "95% interval": _ends(pair.chance, whole_percent),
                "Problems": _coverage(pair.problems, overall) * is_uneven,
            }
            for pair in overall.pairs
        ]
    )


def overall_files(overall: Overall) -> dict[str, bytes]:
    """Return the files for `tables/`, by name. The CSV files have full precision."""
    scores, chances = overall.rows(), chance_table(overall)
    profiles = [
        {"method": each.name, "gap": gap, **share.columns("share"), "problems": len(each.gaps)}
        for each in overall.methods.values()
        for gap, share in zip(overall.thresholds, each.profile, strict=True)
    ]
    pairs = [
        {"method": pair.method, "other": pair.other, **pair.chance.columns("chance")}
        | {"problems": pair.problems}
        for pair in overall.pairs
    ]
    files = {"profile.csv": exports.csv_of(profiles[0], profiles)}
    for name, rows, table in ("overall", scores, score_table(overall)), ("chances", pairs, chances):
        if rows:
            files[f"{name}.csv"] = exports.csv_of(rows[0], rows)
            files |= {f"{name}.md": exports.markdown(table), f"{name}.tex": exports.latex(table)}
    return files
