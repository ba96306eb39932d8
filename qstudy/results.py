"""What a study found: the records that `results.json` holds, and reading them back."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import ConfigDict, TypeAdapter, ValidationError, with_config

from planners.exact.units import Criterion
from qenvs.diagram import Diagram
from qenvs.errors import InputError, shorten
from qstudy.files import read_text
from qstudy.messages import counted, percent

if TYPE_CHECKING:
    import pandas

    from qstudy.overall.scores import Overall

FORMAT, FORMAT_VERSION = "queueing-envs results", 1
MAX_BYTES = 1_000_000_000
OPTIMAL, LOWER_BOUND = "optimal", "lower_bound"

Kind = Literal["optimal", "baseline", "planner", "agent", "saved", "function", "trainer"]

# A policy that completes nothing has an infinite cost per completion. JSON has no such number.
with_infinity = with_config(ConfigDict(ser_json_inf_nan="strings"))


@dataclass(frozen=True)
class Axis:
    """One side of a map: a component of the observation, in `cells` cells of `width` values.

    If `is_open`, the last cell also holds all larger values.
    """

    component: int
    name: str
    cells: int
    width: int = 1
    is_open: bool = False
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class View:
    """A plane through the states, in which one of the model's choices is shown.

    Attributes:
        choice: Which choice, if the model makes several at once.
        actions: The names of its options.
        x: The horizontal axis.
        y: The vertical axis; None if the observation has one component.
        split: A component and a value, if only the states with that value are shown.
        title: That, in words.
        hidden: The other components that vary within a cell.
    """

    choice: int
    actions: tuple[str, ...]
    x: Axis
    y: Axis | None
    split: tuple[int, int] | None
    title: str
    hidden: tuple[str, ...]


@dataclass(frozen=True)
class PolicyMap:
    """A policy in one `View`. Each list has an entry per cell in which there is a choice.

    Attributes:
        cells: The cell's number, `y * view.x.cells + x`.
        visits: The share of steps that the policy spends there.
        regret: What its decisions there add to its cost; per unit of time if that is infinite.
        shares: How often it takes each action there, in percent.
    """

    cells: list[int]
    visits: list[float]
    regret: list[float]
    shares: list[list[int]]

    def __repr__(self) -> str:
        return f"PolicyMap({counted(len(self.cells), 'cell')})"


@dataclass(frozen=True)
class Decision:
    """One of a policy's costliest decisions, as in `planners.Mistake`."""

    state: str
    action: str
    optimal_action: str
    frequency: float
    share: float


@with_infinity
@dataclass(frozen=True)
class Score:
    """How a policy does on a problem.

    Attributes:
        method: Whether the figures are exact or estimates.
        cost: The average cost, per unit of time or per completion as `criterion` says.
        interval: Certified bounds if exact, and a 95% confidence interval if simulated.
        overflow_probability: The share of time that some queue is full.
        performance: Queue lengths, waits and so on, as `{measure: {place: value}}`.
        gap: `(cost - optimum) / |optimum|`. None if the optimum is unknown, or nearly 0.
        discount_gap: The gap of the policy that is optimal under the agent's discount factor.
        unstable: Whether a simulated queue kept growing.
        batch_costs: The batch means of a simulation, for paired differences.
        maps: One per view of the problem.
        costliest: The decisions that add most to the gap.
        warnings: What the planners warned of.
        episode_cost: The exact cost, in the same unit, over 10,000 steps from the start.
        trapped: Whether some event leads the policy into a trap. `warnings` then describes it.
        criterion: `"average"` or `"customer"`, for the costs and the gaps alike.
        gap_interval: The 95% interval of the gap, if a solved problem's policy was simulated.
        control_variate: Whether a simulated cost, and its batches, are from steadied costs.
        simulated_measures: The measures in an exact `performance` that had to be simulated.
    """

    method: Literal["exact", "simulated"]
    cost: float
    interval: tuple[float, float]
    overflow_probability: float
    performance: dict[str, dict[str, float | None]]
    gap: float | None = None
    discount_gap: float | None = None
    unstable: bool = False
    batch_costs: list[float] = field(default_factory=list)
    maps: list[PolicyMap] = field(default_factory=list)
    costliest: list[Decision] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    episode_cost: float | None = None
    trapped: bool = False
    criterion: Criterion = "average"
    gap_interval: tuple[float, float] | None = None
    control_variate: bool = False
    simulated_measures: tuple[str, ...] = ()

    def method_of(self, measure: str) -> str:
        """Return whether one of the measures in `performance` is exact or simulated."""
        return "simulated" if measure in self.simulated_measures else self.method

    def __str__(self) -> str:
        unit = " per completion" * (self.criterion == "customer")
        cost = "unstable" if self.unstable else f"cost {self.cost:.6g}{unit}"
        gap = "" if self.gap is None else f", gap {percent(self.gap)}"
        warned = f", {counted(len(self.warnings), 'warning')}" * bool(self.warnings)
        return f"{cost}{gap}, {self.method}{warned}"

    def __repr__(self) -> str:
        return f"Score({self})"


@with_infinity
@dataclass(frozen=True)
class Training:
    """How a policy was found.

    Attributes:
        seconds: The processor time that it took, without the evaluations for `curve`.
        samples: The env steps that it used.
        discount: An agent's gamma.
        aids: What it took from the model; empty for a model-free agent.
        hyperparameters: The defaults, with the study's changes.
        curve: Steps, and the exact gap after them.
        start: The baseline that a learner began from.
        kept_start: Whether it found nothing better, so that its policy is that baseline.
        budget: The env steps that a user's trainer was given. `samples` is then our own count.
        notes: What was assumed, or went wrong, in reading a trainer's policy.
    """

    seconds: float | None = None
    samples: int | None = None
    discount: float | None = None
    aids: list[str] = field(default_factory=list)
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    curve: list[tuple[int, float]] = field(default_factory=list)
    start: str | None = None
    kept_start: bool | None = None
    budget: int | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def is_over_budget(self) -> bool:
        """Whether a trainer took more env steps than it was given."""
        return self.budget is not None and (self.samples or 0) > self.budget

    def __repr__(self) -> str:
        parts = [
            self.samples is not None and counted(self.samples, "step"),
            self.is_over_budget and "over budget",
            self.seconds is not None and f"{self.seconds:.1f} s",
            self.aids and "model-aided",
            self.curve and counted(len(self.curve), "curve point"),
        ]
        return f"Training({', '.join(str(part) for part in parts if part)})"


@dataclass(frozen=True)
class Run:
    """One policy on one problem, for one seed. It has either a `score` or an `error`.

    Attributes:
        policy: Its name.
        kind: Where it comes from.
        seed: The training seed.
        training: How it was found.
        score: How it does.
        error: Why the run failed.
        file: The trained agent, or a trainer's policy as a table, within the results' folder.
    """

    policy: str
    kind: Kind
    seed: int | None = None
    training: Training = field(default_factory=Training)
    score: Score | None = None
    error: str | None = None
    file: str | None = None

    def __repr__(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"Run({self.policy!r}{seed}: {self.score or f'failed, {shorten(self.error)}'})"


@dataclass(frozen=True)
class Reference:
    """What a problem's policies are measured against.

    Attributes:
        method: How they are judged.
        n_states: The number of states, if the problem was solved.
        views: The planes in which policies are mapped.
        reason: Why the problem was not solved.
        lower_bound: A proven lower bound on its optimum then, if one is known. There is
            none for the cost per completion.
        bound_method: What proves that.
        truncation: The finding of the truncation check, if it was asked for.
        settled: Whether the optimum settled in it.
        diagram: That of a user's model, whose code the report does not run.
    """

    method: Literal["exact", "simulated"]
    n_states: int | None = None
    views: list[View] = field(default_factory=list)
    reason: str | None = None
    lower_bound: float | None = None
    bound_method: str | None = None
    truncation: str | None = None
    settled: bool | None = None
    diagram: Diagram | None = None

    def __repr__(self) -> str:
        states = f", {counted(self.n_states, 'state')}" if self.n_states else ""
        bound = "" if self.lower_bound is None else f", lower bound {self.lower_bound:.6g}"
        return f"Reference({self.method}{states}{bound})"


@dataclass(frozen=True)
class ProblemResults:
    """A problem and its runs, the optimum's first.

    Attributes:
        name: Unique in the study.
        group: The name that the points of a sweep share.
        point: The swept keywords' values.
        env: The env id, or the user's class.
        keywords: All the model's keywords.
        settings: How the study asked for it to be judged.
        reference: None if even that failed.
        runs: One per policy and seed.
        left_out: The baselines and planners that do not apply to the problem, each with the reason.
    """

    name: str
    group: str
    point: dict[str, Any]
    env: str
    keywords: dict[str, Any]
    settings: dict[str, Any]
    reference: Reference | None
    runs: list[Run]
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def criterion(self) -> Criterion:
        """What its costs are counted per: `"average"` for time, `"customer"` for completions."""
        return "customer" if self.settings.get("criterion") == "customer" else "average"

    def __repr__(self) -> str:
        best = next((run.score for run in self.runs if run.kind == "optimal"), None)
        optimum = f"optimum {best.cost:.6g}" if best else "not solved"
        return f"ProblemResults({self.name!r}: {optimum}, {_tally(self.runs)})"


def _tally(runs: list[Run]) -> str:
    failed = sum(bool(run.error) for run in runs)
    return counted(len(runs), "run") + f", {failed:,} failed" * bool(failed)


@dataclass(frozen=True)
class Results:
    """All that a study found, and all that its report needs.

    Attributes:
        title: The study's title.
        description: Its description.
        study: The text of its file.
        versions: The versions of the packages that computed it.
        problems: One per problem, or per point of a sweep.
    """

    title: str
    description: str
    study: str
    versions: dict[str, str]
    problems: list[ProblemResults]

    @property
    def groups(self) -> dict[str, list[ProblemResults]]:
        """The problems by their `[[problem]]`: one each, or the points of a sweep."""
        groups: dict[str, list[ProblemResults]] = {}
        for problem in self.problems:
            groups.setdefault(problem.group, []).append(problem)
        return groups

    @property
    def failures(self) -> list[tuple[str, Run]]:
        """The runs that failed, each with its problem's name."""
        return [(each.name, run) for each in self.problems for run in each.runs if run.error]

    def overall(self) -> "Overall | None":
        """Return each method's score across the problems, or None unless two or more are solved."""
        from qstudy.overall.scores import overall  # it builds on this module

        return overall(self)

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas data frame with one row per run, and the columns of `results.csv`."""
        from qstudy.report.exports import runs_frame

        return runs_frame(self)

    def __repr__(self) -> str:
        runs = _tally([run for each in self.problems for run in each.runs])
        return f"Results({self.title!r}: {counted(len(self.problems), 'problem')}, {runs})"


def results_json(results: Results) -> bytes:
    """Return the content of `results.json`."""
    content = json.loads(TypeAdapter(Results).dump_json(results))
    if overall := results.overall():  # for other programs; reading the file computes it anew
        content["overall"] = json.loads(TypeAdapter(type(overall)).dump_json(overall))
    return json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **content}).encode()


def load_results(path: str | Path) -> Results:
    """Return the results in a `results.json`, or in the one in a folder.

    Raises:
        InputError: If the file is damaged, is something else, or comes from a later release.
    """
    path = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} was not written by qenvs compare. Give its results.json.")
    if content.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {shorten(content.get('format_version'))}, and this release "
            f"reads {FORMAT_VERSION}. Upgrade queueing-envs."
        )
    try:
        return TypeAdapter(Results).validate_python(content)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InputError(f"{path} is damaged at {where}: {first['msg']}.") from None
