"""`qenvs evaluate`: the cost and gap of one policy.

It is a study with one problem and one policy, so it shares the studies' scoring and warnings.
Their modules are imported late, so that `--help` answers at once.
"""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from qstudy.commands.options import AsJson, Env, Keywords, print_json, read_system, show_figures
from qstudy.messages import aligned, percent

if TYPE_CHECKING:
    from planners import Policy
    from qenvs import Model
    from qstudy.results import ProblemResults, Training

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

    system = read_system(env, keywords)
    how = {"evaluation": "simulate" if simulate else "auto"}
    settings = Settings.read(how | {"simulation_steps": steps, "simulation_seed": seed})
    model = system.model
    chosen, training = _load_policy(model, policy, normalizer, sampled)
    with scoring.noting_warnings() as notes:
        reference, optimal_score = scoring.find_reference(model, settings, mapped=False)
        score = scoring.score_policy(model, chosen, training, reference, settings)
    runs = [
        Run("optimal", "optimal", score=optimal_score),
        Run(policy, "saved", training=training, score=replace(score, warnings=notes)),
    ]
    problem = ProblemResults("", "", {}, str(system.origin), model.keywords, {}, reference, runs)
    figures = _figures(problem)
    for caution in figures["warnings"]:
        typer.echo(f"Warning: {caution}", err=True)
    return print_json(figures) if as_json else _show(figures)


def _kind_of(name: str, baselines: list[str]) -> Literal["code", "solution", "agent", "baseline"]:
    """Tell what the POLICY argument stands for. A baseline's name wins over a file's."""
    path = Path(name)
    if name in baselines:
        return "baseline"
    if ":" in name and name.rpartition(":")[2].isidentifier() and not path.exists():
        return "code"
    if path.suffix == ".npz":
        return "solution"
    # A file that is missing should be reported as such, and not as a misspelt baseline.
    looks_like_a_file = path.suffix or path.parent.name
    is_a_file = path.is_file() or Path(f"{name}.zip").is_file()
    return "agent" if looks_like_a_file or is_a_file else "baseline"


def _load_policy(
    model: "Model", name: str, normalizer: Path | None, sampled: bool
) -> tuple["Policy", "Training"]:
    """Return the policy, and what is known of its training."""
    import planners
    from planners.families.catalogue import baseline_names
    from qenvs import InputError
    from qstudy.results import Training
    from qstudy.running.learning import describe
    from qstudy.study.code import Code
    from qstudy.study.saved import SavedAgent
    from qstudy.study.syntax import match_name

    baselines = baseline_names(model)
    kind = _kind_of(name, baselines)
    if kind == "agent":
        agent = SavedAgent.read(Path(name), normalizer).policy(model, deterministic=not sampled)
        return agent, describe(agent)
    if normalizer or sampled:
        raise InputError(f"--normalizer and --sampled are for a saved agent, which {name} is not.")
    if kind == "code":
        return Code.find(name, Path()).policy(model, deterministic=True), Training()
    if kind == "solution":
        return planners.load_solution(name, model).policy, Training()
    name = match_name("baseline", name, baselines)
    return planners.baselines(model, name)[name], Training()


def _figures(problem: "ProblemResults") -> dict[str, Any]:
    """Return all that the command prints, under the keys of its JSON."""
    from qstudy.summary import cautions, gap_bound

    (optimal, run), reference = problem.runs, problem.reference
    assert run.score is not None
    assert reference is not None
    score = asdict(run.score)
    del score["maps"], score["batch_costs"]  # only a report has a use for these
    return {
        "env": problem.env,
        "keywords": problem.keywords,
        "policy": run.policy,
        **score,
        "optimum": optimal.score and optimal.score.cost,
        "lower_bound": reference.lower_bound,
        "not_solved_because": reference.reason,
        "model_aids": run.training.aids,
        "gap_at_most": None if run.score.unstable else gap_bound(problem, run.score.cost),
        "warnings": cautions(problem),
    }


def _show(figures: dict[str, Any]) -> None:
    def if_known(name: str, words: Any) -> str | None:
        return None if figures[name] is None else words(figures[name])

    cost = f"{figures['cost']:.8g} (exact)"
    if figures["method"] == "simulated":
        interval = "{:.5g} to {:.5g}".format(*figures["interval"])
        cost = f"{figures['cost']:.5g} (simulated; 95% interval {interval})"
    show_figures(
        {
            "Env": figures["env"],
            "Policy": figures["policy"],
            "Model-aided by": ", ".join(figures["model_aids"]) or None,
            "Cost": "unstable: the queues keep growing" if figures["unstable"] else cost,
            "Optimum": if_known("optimum", "{:.8g}".format),
            "Gap": if_known("gap", percent),
            "Gap from discounting": if_known("discount_gap", percent),
            "Not solved": figures["not_solved_because"],
            "Proven lower bound": if_known("lower_bound", "{:.5g}".format),
            "Gap at most (est.)": if_known("gap_at_most", percent),
        }
    )
    rows = [
        (percent(each["share"]), each["state"], each["action"], each["optimal_action"])
        for each in figures["costliest"]
    ]
    if rows:
        headings = "Of the gap", "In the state", "The policy does", "The optimum does"
        typer.echo(f"\n{aligned([headings, *rows])}")
