"""The report: one offline page, with its tables and figures as files beside it."""

from pathlib import Path

from qstudy.folder import Folder
from qstudy.report import exports
from qstudy.report.overall_tables import overall_files
from qstudy.report.tables import study_table
from qstudy.results import Results


def write_report(results: Results, out: str | Path) -> Path:
    """Write `report.html`, `results.csv`, `tables/` and `figures/`, and return the page's path.

    Raises:
        InputError: If that would overwrite a file that qenvs did not write, or another
            process is using the folder.
    """
    with Folder(Path(out)) as folder:
        return write_into(results, folder)


def write_into(results: Results, folder: Folder) -> Path:
    """Do that in a folder that is held already, and return the page's path."""
    from qstudy.report.page import render  # matplotlib is slow to load, and workers never need it

    table = study_table(results)
    folder.write("results.csv", exports.runs_csv(results))
    tables = {
        "summary.csv": exports.summary_csv(results),
        "summary.md": exports.markdown(table),
        "summary.tex": exports.latex(table),
        "performance.csv": exports.performance_csv(results),
    }
    overall = results.overall()
    folder.replace("tables", tables | (overall_files(overall) if overall else {}))
    page, figures = render(results)
    folder.replace("figures", figures)
    folder.write("report.html", page.encode())
    return folder.path / "report.html"
