"""`qenvs solve`: the optimum of one problem."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from qstudy.commands.options import (
    AsJson,
    Criterion,
    Env,
    Keywords,
    print_result,
    read_system,
    show_calls,
    show_figures,
)
from qstudy.messages import percent

_UNITS = {
    "average": "per unit of time",
    "customer": "per service completion",
    "discounted": "discounted, from the initial state",
}


def solve(
    env: Env,
    keywords: Keywords = None,
    criterion: Criterion = "average",
    discount: Annotated[
        float | None, typer.Option(help="Minimise the cost discounted by this per step.")
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="The bounds' relative distance. By default 1e-8, if rounding allows."),
    ] = None,
    check_truncation: Annotated[
        bool, typer.Option("--check-truncation", help="Solve at larger capacities too.")
    ] = False,
    save: Annotated[Path | None, typer.Option(help="Write the solution to this .npz file.")] = None,
    as_json: AsJson = False,
    policy: Annotated[
        Path | None, typer.Option(help="Write the policy to this .csv file, a row per state.")
    ] = None,
) -> None:
    """Find the optimal cost of one problem, with certified bounds."""
    import planners
    from planners.errors import ignoring
    from qenvs.model import calls_of
    from qstudy.commands.policy_file import check_destination, write_policy
    from qstudy.running.scoring import performance_fields

    system, kind = read_system(env, keywords), criterion.lower()
    _check(save, policy, check_truncation and discount is not None)
    if policy:
        check_destination(policy)
    model = system.model
    best = planners.solve(model, kind, discount=discount, tolerance=tolerance)  # type: ignore[arg-type]
    if save:
        planners.save_solution(best, save)
    if policy:
        write_policy(best, policy)
    check = planners.check_truncation(model, criterion=kind) if check_truncation else None
    names = "criterion discount cost bounds average_cost n_states overflow_probability"
    found = {
        "env": str(system.origin),
        "keywords": model.keywords,
        **{name: getattr(best, name) for name in names.split()},
        "iterations": len(best.history),
        "truncation": check and asdict(check),
        "saved": save and str(save),
        "policy": policy and str(policy),
    }
    if calls_of(model):
        with ignoring(planners.TruncationWarning, planners.TrapWarning):  # solve has warned
            found |= performance_fields(planners.evaluate(model, best.policy).performance)
    print_result(found, as_json, _show)


def _check(save: Path | None, policy: Path | None, is_discounted_check: bool) -> None:
    from qenvs import InputError

    if save and (save.is_dir() or not save.parent.is_dir()):
        raise InputError(f"--save {save} must name a file in a folder that exists.")
    if save and policy and save.resolve() == policy.resolve():
        raise InputError(f"--save and --policy both name {save}. Give each a file of its own.")
    if is_discounted_check:
        raise InputError("--check-truncation cannot go with --discount. Drop one.")


def _show(found: dict[str, Any]) -> None:
    is_average = found["criterion"] == "average"
    show_figures(
        {
            "Env": found["env"],
            "Optimal cost": f"{found['cost']:.8g} {_UNITS[found['criterion']]}",
            "Certified bounds": "{:.10g} to {:.10g}".format(*found["bounds"]),
            "Its average cost": None
            if is_average
            else f"{found['average_cost']:.8g} {_UNITS['average']}",
            "States": f"{found['n_states']:,}",
            "A queue is full": f"{percent(found['overflow_probability'])} of the time",
            "Truncation": found["truncation"] and found["truncation"]["message"],
            "Saved": found["saved"],
            "Policy": found["policy"],
        }
    )
    if "performance" in found:
        show_calls(found, "Calls under the optimal policy")
