"""What the report's tables mean, for a reader who has never used this package."""

from collections.abc import Iterable

from qstudy.report.tables import Table

_TERMS = {
    "exact": "Computed from the policy's Markov chain over all states, without simulation.",
    "simulated": "An estimate, because the problem is not solved or the agent has memory.",
    "proven bound": "No policy costs less than this. The optimum may be well above it.",
    "unstable": "A queue kept growing in the simulation, so no long-run cost can be given.",
    "infinite": "The policy completes no service, so there is none to share its cost.",
    "per completion": (
        "The cost per unit of time, divided by the service completions per unit of time at all "
        "servers. The optimum and the gaps are in that unit too. Of the other policies, only "
        "descend_rates and iterate_rates aim at it; baselines and learners aim at the cost per "
        "unit of time."
    ),
    "Episode cost": (
        "The exact cost over the first 10,000 steps, in the unit of the long-run cost. Per unit of "
        "time, it is what an episode's return measures. It is shown where it is over 1% from "
        "the long-run cost."
    ),
    "95% interval": "The simulation's confidence interval, from batch means.",
    "Over seeds": (
        "Cost and gap are medians over the seeds, of the policy as it was when training ended. "
        "The interval runs from the best seed to the worst; from 9 seeds on, it is the median's "
        "95% confidence interval."
    ),
    "Gap from discounting": (
        "The gap of the policy that is exactly optimal under the agent's discount factor: what a "
        "perfect learner would still lose. It is not given for a variance-reduced reward."
    ),
    "Gap at most (est.)": "The gap that the estimated cost has if the optimum is at its bound.",
    "Paired difference": (
        "The cost minus that of the yardstick, the best baseline, batch by batch. With several "
        "seeds it is the median seed's. An interval without 0 tells the two apart."
    ),
    "Start": (
        "The baseline that a learner began from. Kept means that it found nothing that was clearly "
        "better, so its policy is that baseline; a count is of seeds."
    ),
    "Samples": (
        "Env steps per seed; for descend_rates and iterate_rates, moves of a customer. A trainer's "
        "are counted over all the envs that it stepped."
    ),
    "(over budget)": "The trainer took more env steps than the study gave it, in some seed.",
    "CPU time": "Processor time of training, the median over seeds. Evaluation is not counted.",
    "(model-aided)": (
        "It had help from the queueing model, so it is not model-free: a variance-reduced reward, "
        "a start from a baseline, or the model's rates. The seeds' table at the end says which."
    ),
}


def terms_in(tables: Iterable[Table]) -> dict[str, str]:
    """Return the meaning of each term that the tables use."""
    cells = {cell for table in tables for row in [table.headings, *table.rows] for cell in row}
    return {
        term: meaning
        for term, meaning in _TERMS.items()
        if any(cell.endswith(term) for cell in cells)
    }
