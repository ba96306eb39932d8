"""`qenvs list`: the names that studies and the other verbs take."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from qstudy.commands.options import AsJson, print_result
from qstudy.messages import aligned


def list_names(
    name: Annotated[
        str | None, typer.Argument(help="An env to describe, or a shipped study to print.")
    ] = None,
    study: Annotated[
        bool, typer.Option("--study", help="Take NAME as a study, if an env has that name too.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """List the envs and shipped studies; or one env's keywords, instances and baselines."""
    if name is None:
        found, show = _everything(), _show_everything
    elif study or _is_only_a_study(name):
        found, show = _study(name), _show_study
    else:
        found, show = _family(name), _show_family
    print_result(found, as_json, show)


def _first_line(cls: type) -> str:
    return (inspect.getdoc(cls) or "").partition("\n")[0]


def _everything() -> dict[str, Any]:
    import qenvs
    from qstudy.study.code import agent_algorithms
    from qstudy.study.entries import PLANNERS
    from qstudy.study.syntax import read_tables, shipped_studies

    studies = {name: read_tables(path)[1] for name, path in shipped_studies().items()}
    return {
        "envs": {each: _first_line(qenvs.model_class(each)) for each in qenvs.env_ids()},
        "studies": {name: tables.get("title", "") for name, tables in studies.items()},
        "algorithms": [*agent_algorithms(), *PLANNERS],
    }


def _show_everything(found: dict[str, Any]) -> None:
    typer.echo(f"Envs (qenvs list ENV)\n{aligned(list(found['envs'].items()), '  ')}\n")
    typer.echo(f"Studies (qenvs compare NAME)\n{aligned(list(found['studies'].items()), '  ')}\n")
    typer.echo(f"Algorithms\n  {', '.join(found['algorithms'])}")


def _is_only_a_study(name: str) -> bool:
    from qenvs import InputError
    from qstudy.study.problems import find_env
    from qstudy.study.syntax import shipped_studies

    try:
        find_env(name)
    except InputError:
        return name.lower() in shipped_studies()
    return False


def _study(name: str) -> dict[str, Any]:
    from qstudy.study.syntax import match_name, read_tables, shipped_studies

    shipped = shipped_studies()
    name = match_name("study", name, shipped)
    return {"study": name, "text": read_tables(shipped[name])[0]}


def _show_study(found: dict[str, Any]) -> None:
    typer.echo(found["text"], nl=False)


def _family(name: str) -> dict[str, Any]:
    from planners.families.catalogue import baseline_names
    from qstudy.study.problems import class_of, find_origin

    origin = find_origin(name, Path())
    cls = class_of(origin)
    needed = [key for key, field in cls.model_fields.items() if field.is_required()]
    model = cls() if cls.instances or not needed else None
    return {
        "env": str(origin),
        "description": _first_line(cls),
        "keywords": model.keywords if model else dict.fromkeys(cls.model_fields),
        "instances": cls.instances,
        "baselines": baseline_names(model) if model else ["random"],
    }


def _show_family(found: dict[str, Any]) -> None:
    from qenvs.errors import shorten

    keywords = [(key, shorten(value, 200)) for key, value in found["keywords"].items()]
    typer.echo(f"{found['env']}: {found['description']}\n")
    typer.echo(f"Keywords, as in the default instance\n{aligned(keywords, '  ')}\n")
    typer.echo(f"Instances, the default first\n  {', '.join(found['instances']) or 'none'}\n")
    typer.echo(f"Baselines\n  {', '.join(found['baselines'])}")
