"""`qenvs evaluate`: the cost and gap of one policy."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qstudy.commands.options import AsJson, Env, Keywords, print_json, read_system, show_figures
from qstudy.messages import aligned, percent

if TYPE_CHECKING:
    from planners import Policy
    from qenvs import Model
    from qstudy.results import Reference, Score, Training

_POLICY = "A baseline's name, a saved agent (.zip), a saved solution (.npz) or file.py:function."


def evaluate(
    env: Env,
    policy: Annotated[str, typer.Argument(help=_POLICY)],
    keywords: Keywords = None,
    normalizer: Annotated[
        Path | None, typer.Option(help="The agent's saved VecNormalize statistics.")
    ] = None,
    sampled: Annotated[
        bool,
        typer.Option("--sampled", help="The agent samples its action; by default it is greedy."),
    ] = False,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Simulate, even if the problem can be solved.")
    ] = False,
    steps: Annotated[int, typer.Option(help="The length of a simulation.")] = 2_000_000,
    seed: Annotated[int, typer.Option(help="The seed of a simulation.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Find a policy's exact cost and gap, or an estimate if the problem is too large to solve.

    A saved agent holds pickles: evaluate only what you would run as a script.
    """
    from qstudy.results import ProblemResults, Run
    from qstudy.running import scoring
    from qstudy.study.keys import Settings
    from qstudy.summary import cautions, gap_bound

    system = read_system(env, keywords)
    how = {"evaluation": "simulate" if simulate else "auto"}
    settings = Settings.read(how | {"simulation_steps": steps, "simulation_seed": seed})
    model = system.model
    chosen, training = _policy(model, policy, normalizer, sampled)
    with scoring.noting_warnings() as notes:
        reference, best = scoring.find_reference(model, settings, mapped=False)
        score = scoring.score_policy(model, chosen, training, reference, settings)
    runs = [Run("optimal", "optimal", score=best)]
    runs.append(Run(policy, "saved", None, training, replace(score, warnings=notes)))
    problem = ProblemResults("", "", {}, str(system.origin), model.keywords, {}, reference, runs)
    found: dict[str, Any] = {"env": problem.env, "keywords": problem.keywords, "policy": policy}
    found |= _figures(score, best, reference) | {"model_aids": training.aids}
    found["gap_at_most"] = None if score.unstable else gap_bound(problem, score.cost)
    found["warnings"] = cautions(problem)
    for caution in found["warnings"]:
        typer.echo(f"Warning: {caution}", err=True)
    if as_json:
        print_json(found)
    else:
        _show(found)


def _policy(
    model: "Model", name: str, normalizer: Path | None, sampled: bool
) -> tuple["Policy", "Training"]:
    import planners
    from planners.families.catalogue import baseline_names
    from qstudy.results import Training
    from qstudy.running.learning import describe
    from qstudy.study.code import Code
    from qstudy.study.saved import SavedAgent
    from qstudy.study.syntax import match_name

    path, known = Path(name), baseline_names(model)
    is_code = ":" in name and name.rpartition(":")[2].isidentifier() and not path.exists()
    is_file = path.suffix or path.is_file() or Path(f"{name}.zip").is_file() or path.parent.name
    if is_file and not is_code and name not in known and path.suffix != ".npz":
        agent = SavedAgent.read(path, normalizer).policy(model, not sampled)
        return agent, describe(agent)
    if normalizer or sampled:
        from qenvs import InputError

        raise InputError(f"--normalizer and --sampled are for a saved agent, which {name} is not.")
    if is_code:
        return Code.find(name, Path()).policy(model, True), Training()
    if path.suffix == ".npz":
        return planners.load_solution(path, model).policy, Training()
    name = match_name("baseline", name, known)
    return planners.baselines(model, name)[name], Training()


def _figures(score: "Score", best: "Score | None", reference: "Reference") -> dict[str, Any]:
    found = asdict(score)
    for name in ("maps", "batch_costs"):
        del found[name]
    return found | {
        "optimum": best and best.cost,
        "lower_bound": reference.lower_bound,
        "not_solved_because": reference.reason,
    }


def _show(found: dict[str, Any]) -> None:
    def maybe(name: str, words: Any) -> str | None:
        return None if found[name] is None else words(found[name])

    cost = f"{found['cost']:.8g} (exact)"
    if found["method"] == "simulated":
        interval = "{:.5g} to {:.5g}".format(*found["interval"])
        cost = f"{found['cost']:.5g} (simulated; 95% interval {interval})"
    show_figures(
        {
            "Env": found["env"],
            "Policy": found["policy"],
            "Model-aided by": ", ".join(found["model_aids"]) or None,
            "Cost": "unstable: the queues keep growing" if found["unstable"] else cost,
            "Optimum": maybe("optimum", "{:.8g}".format),
            "Gap": maybe("gap", percent),
            "Gap from discounting": maybe("discount_gap", percent),
            "Not solved": found["not_solved_because"],
            "Proven lower bound": maybe("lower_bound", "{:.5g}".format),
            "Gap at most (est.)": maybe("gap_at_most", percent),
        }
    )
    rows = [
        (percent(each["share"]), each["state"], each["action"], each["optimal_action"])
        for each in found["costliest"]
    ]
    if rows:
        headings = "Of the gap", "In the state", "The policy does", "The optimum does"
        typer.echo(f"\n{aligned([headings, *rows])}")
