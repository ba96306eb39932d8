"""`qenvs reproduce`: the papers' printed figures beside the ones that we compute."""

import math
import textwrap
from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qstudy.commands.options import AsJson, print_json, print_result
from qstudy.messages import aligned

if TYPE_CHECKING:
    from qstudy.reproduce import Table

_WIDTH = 100


def reproduce(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            help="Tables such as bhulai-2.1, papers such as kwon, or all. None lists them.",
            show_default=False,
        ),
    ] = None,
    slow: Annotated[
        bool, typer.Option("--slow", help="With a paper or all, run the slowest tables too.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Recompute the papers' tables, and show the printed figure, ours and the difference."""
    from qstudy.reproduce import select

    if not names:
        return print_result({"tables": _catalogue()}, as_json, lambda _: typer.echo(_listing()))
    tables, results = select(names, slow), []
    for number, table in enumerate(tables, 1):
        results.append(_run(table, f"{table.name} ({number} of {len(tables)})"))
        if not as_json:
            typer.echo(_text(results[-1]) + "\n")
    skipped = [table.name for table in select(names, slow=True) if table not in tables]
    counts = Counter(row["verdict"] for result in results for row in result["comparisons"])
    if as_json:
        return print_json({"tables": results, "verdicts": counts, "skipped": skipped})
    typer.echo("Figures: " + ", ".join(f"{word} {count}" for word, count in counts.items()) + ".")
    if skipped:
        typer.echo(f"Left out as slow: {', '.join(skipped)}. Name them, or add --slow.")


def _catalogue() -> list[dict[str, Any]]:
    from qstudy.reproduce import PAPERS, SLOW

    return [
        {"name": table.name, "paper": paper, "source": table.source, "slow": table.name in SLOW}
        for paper, tables in PAPERS.items()
        for table in tables
    ]


def _listing() -> str:
    entries, lines, paper = _catalogue(), [], None
    width = max(len(entry["name"]) for entry in entries)
    for entry in entries:
        title, _, part = entry["source"].rpartition(", ")
        if entry["paper"] != paper:
            paper = entry["paper"]
            lines += ["", _wrapped(f"{paper}: {title}", hanging="    ")]
        lines.append(f"  {entry['name']:<{width}}  {part}{' (slow)' * entry['slow']}")
    return "\n".join([*lines[1:], "", "Run one with: qenvs reproduce TABLE, PAPER or all"])


def _run(table: "Table", label: str) -> dict[str, Any]:
    from planners.progress import progress_bar
    from qstudy.reproduce import verdict

    rows = []
    with progress_bar(label, None, unit=" figures") as bar:
        for found in table.compute():
            fields = asdict(found) | {"difference": found.difference, "verdict": verdict(found)}
            rows.append({key: _plain(value) for key, value in fields.items()})
            bar.update()
    return {"name": table.name, "source": table.source, "note": table.note, "comparisons": rows}


def _plain(value: Any) -> Any:
    return value if value is None or isinstance(value, str) else float(value)


def _text(result: dict[str, Any]) -> str:
    rows = result["comparisons"]
    notes = list(dict.fromkeys(row["note"] for row in rows if row["note"]))
    cells = [["row", "quantity", "printed", "computed", "difference", "verdict", "note"]]
    for row in rows:
        mark = f"[{notes.index(row['note']) + 1}]" if row["note"] else ""
        cells.append([row["row"], row["quantity"], *_figures(row), row["verdict"], mark])
    lines = [_wrapped(f"{result['name']}: {result['source']}")]
    lines += [_wrapped(result["note"])] if result["note"] else []
    lines += ["", aligned(cells, on_the_right=(2, 3, 4))] + [""] * bool(notes)
    lines += [_wrapped(f"[{mark}] {note}", hanging="    ") for mark, note in enumerate(notes, 1)]
    return "\n".join(lines)


def _figures(row: dict[str, Any]) -> list[str]:
    """Show the computed figure to one digit more than the tolerance resolves."""
    tolerance = row["tolerance"]
    digits = min(max(1 - math.floor(math.log10(tolerance)), 0), 8) if tolerance > 1e-8 else None
    computed = ".7g" if digits is None else f".{digits}f"
    shown = (
        (row["printed"], ".7g"),
        (row["computed"], f"z{computed}"),
        (row["difference"], f"+z{computed}"),
    )
    return ["-" if value is None else format(value, style) for value, style in shown]


def _wrapped(text: str, hanging: str = "") -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=hanging)
