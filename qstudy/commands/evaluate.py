"""`qenvs evaluate`: the cost and gap of one policy."""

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
from qstudy.messages import aligned, percent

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
    criterion: Criterion = "average",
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
    from qstudy.running.single import judge  # late, so that --help answers at once

    how = {"simulation_steps": steps, "simulation_seed": seed, "criterion": criterion}
    evaluation = {"evaluation": "simulate" if simulate else "auto"}
    figures = judge(read_system(env, keywords), policy, normalizer, sampled, how | evaluation)
    for caution in figures["warnings"]:
        typer.echo(f"Warning: {caution}", err=True)
    print_result(figures, as_json, _show)


def _show(figures: dict[str, Any]) -> None:
    from planners.exact.units import UNITS
    from qstudy.summary import differing_episode_cost

    def if_known(name: str, words: Any) -> str | None:
        return None if figures[name] is None else words(figures[name])

    cost = f"{figures['cost']:.8g} (exact)"
    if figures["method"] == "simulated":
        interval = "{:.5g} to {:.5g}".format(*figures["interval"])
        cost = f"{figures['cost']:.5g} (simulated; 95% interval {interval})"
    episode = differing_episode_cost(figures["cost"], figures["episode_cost"])
    show_figures(
        {
            "Env": figures["env"],
            "Policy": figures["policy"],
            "Model-aided by": ", ".join(figures["model_aids"]) or None,
            "Costs are": UNITS[figures["criterion"]],
            "Cost": "unstable: the queues keep growing" if figures["unstable"] else cost,
            "Episode cost": None if episode is None else f"{episode:.6g} (exact, 10,000 steps)",
            "Optimum": if_known("optimum", "{:.8g}".format),
            "Gap": if_known("gap", percent),
            "Its 95% interval": if_known(
                "gap_interval", lambda ends: " to ".join(map(percent, ends))
            ),
            "Gap from discounting": if_known("discount_gap", percent),
            "Not solved": figures["not_solved_because"],
            "Proven lower bound": if_known("lower_bound", "{:.5g}".format),
            "Gap at most (est.)": if_known("gap_at_most", percent),
        }
    )
    if not figures["unstable"]:
        show_calls(figures, "Calls" + " (simulated)" * (figures["method"] == "simulated"))
    rows = [
        (percent(each["share"]), each["state"], each["action"], each["optimal_action"])
        for each in figures["costliest"]
    ]
    if rows:
        headings = "Of the gap", "In the state", "The policy does", "The optimum does"
        typer.echo(f"\n{aligned([headings, *rows])}")
