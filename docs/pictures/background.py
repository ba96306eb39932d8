"""The background page's figures, all of one system: a fast and a slow server."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

import planners
import qenvs
from planners import perturbation as pa
from qstudy.messages import percent
from qstudy.report.colours import GREY, INK, colour

ARRIVAL_RATE, FAST_RATE, SLOW_RATE = 4, 4, 1
MODEL = qenvs.ParallelRouting(
    arrival_rate=ARRIVAL_RATE,
    service_rates=[FAST_RATE, SLOW_RATE],
    holding_costs=[2, 1],
    capacity=80,
)
FAST, SLOW, ARRIVAL = map(colour, range(3))
AXES = {"xlabel": "Jobs at the fast server", "ylabel": "Jobs at the slow server"}


def draw(folder: Path) -> None:
    qenvs.draw(MODEL).save(folder / "example.svg")
    for make in uniformization, discounting, relative_values, one_step, perturbation:
        make().savefig(folder / f"{make.__name__.replace('_', '-')}.png", dpi=120)


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def uniformization() -> Figure:
    figure = _figure(6.8, 3.1)
    clock, path = figure.subplots(2, height_ratios=[1, 4])
    slices = {"arrival": ARRIVAL, "fast server": FAST, "slow\nserver": SLOW}
    rates = [each.max_rate for each in MODEL.dynamics.clocks]
    bars = clock.barh(0, rates, left=np.cumsum([0, *rates[:-1]]), color=list(slices.values()))
    clock.bar_label(bars, list(slices), label_type="center", color="white", weight="bold")
    clock.set(xlim=(0, sum(rates)), yticks=[], xticks=np.cumsum([0, *rates]))
    clock.set_title(f"Each step draws a point on a clock of rate {sum(rates):g}", loc="left")
    clock.spines["left"].set_visible(False)

    env, policy = qenvs.QueueingEnv(MODEL), planners.solve(MODEL).policy
    observation, totals = env.reset(seed=1)[0], [0]
    for step in range(1, 41):
        action = policy(observation)
        before = observation[:2] + observation[2] * (np.arange(2) == action)
        observation = env.step(action)[0]
        happened = zip(
            [*(observation[:2] < before), observation[2]], (FAST, SLOW, ARRIVAL), strict=True
        )
        shade = next((shade for has, shade in happened if has), None)
        totals.append(observation.sum())
        path.plot(step, totals[-1], "o", mfc=shade or "white", mec=shade or INK, zorder=3)
    path.step(range(len(totals)), totals, where="post", color=GREY)
    path.set(xlabel="Env step", ylabel="Jobs present", yticks=range(int(max(totals)) + 1))
    path.set_title(
        "At a hollow step the point fell on an idle server, so nothing happened", loc="left"
    )
    return figure


def discounting() -> Figure:
    figure, best = _figure(5.6, 2.6), planners.solve(MODEL)
    axes, discounts = figure.add_subplot(), [0.98, 0.985, 0.99, 0.995, 0.999]
    gaps = [best.gap(planners.solve(MODEL, discount=each).average_cost) for each in discounts]
    bars = axes.bar(list(map(str, discounts)), gaps, color=FAST, width=0.6)
    axes.bar_label(bars, [percent(gap) for gap in gaps], padding=2)
    axes.set(xlabel="Discount factor per step", ylabel="Gap in average cost")
    axes.set_title("What a perfect learner still loses by discounting", loc="left")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.margins(y=0.15)
    return figure


def _grid(columns: int, rows: int, arriving: int) -> np.ndarray:
    cells = itertools.product(range(rows), range(columns))
    return np.array([(fast, slow, arriving) for slow, fast in cells], dtype=np.float32)


def relative_values() -> Figure:
    figure, best = _figure(5.8, 3.0), planners.solve(MODEL)
    axes, columns, rows = figure.add_subplot(), 8, 4
    values = 0 - best.value(_grid(columns, rows, 0)).reshape(rows, columns) / MODEL.dynamics.rate
    axes.imshow(values, "Greys", origin="lower", vmin=0, vmax=3.5 * values.max(), aspect="auto")
    for (slow, fast), value in np.ndenumerate(values):
        axes.text(fast, slow, f"{value:.1f}", ha="center", va="center")
        to_slow = best.policy([fast, slow, 1])
        if fast + 1 - to_slow < columns and slow + to_slow < rows:
            way = np.array([1 - to_slow, to_slow])
            arrow = {"arrowstyle": "-|>", "color": colour(to_slow), "shrinkA": 0, "shrinkB": 0}
            start = np.array([fast, slow])
            axes.annotate("", start + 0.7 * way, start + 0.3 * way, arrowprops=arrow)
    axes.set(**AXES, yticks=range(rows))
    axes.set_title("Relative values. An arrow shows where an arrival is sent", loc="left")
    return figure


def one_step() -> Figure:
    figure, best = _figure(7.6, 2.9), planners.solve(MODEL)
    split = planners.baselines(MODEL, "bernoulli")["bernoulli"]
    policies = {"A random split": split, "One step later": planners.improve(MODEL, split)}
    policies["The optimum"] = best.policy
    for axes, (title, policy) in zip(
        figure.subplots(1, 3, sharey=True), policies.items(), strict=True
    ):
        _map(axes, policy)
        gap = planners.gap(MODEL, policy, solution=best)
        axes.set_title(title + f": gap {percent(gap)}" * (policy is not best.policy))
        axes.label_outer()
    keys = [
        Patch(color=FAST, label="to the fast server"),
        Patch(color=SLOW, label="to the slow one"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=2)
    return figure


def _map(axes: Axes, policy: planners.Policy, columns: int = 13, rows: int = 6) -> None:
    """A cell is striped in proportion to the chances of the two actions."""
    chances = policy.probabilities(_grid(columns, rows, 1))[:, 0].reshape(rows, columns, 1)
    stripes = (np.linspace(0, 1, 50, endpoint=False) >= chances).reshape(rows, -1)
    extent = -0.5, columns - 0.5, -0.5, rows - 0.5
    shades = ListedColormap([FAST, SLOW])
    axes.imshow(
        stripes, shades, origin="lower", extent=extent, aspect="auto", interpolation="nearest"
    )
    axes.vlines(np.arange(columns) + 0.5, *extent[2:], "white", lw=0.8)
    axes.hlines(np.arange(rows) + 0.5, *extent[:2], "white", lw=0.8)
    axes.set(**AXES, xticks=range(0, columns, 3))


def perturbation() -> Figure:
    figure, mean = _figure(7.6, 2.9), 1 / FAST_RATE
    timeline, curve = figure.subplots(1, 2, width_ratios=[5, 4])
    inflow = ARRIVAL_RATE * planners.optimal_split(MODEL).shares[0]
    log = pa.simulate_jobs(FAST_RATE, 1_000_000, arrivals=inflow, seed=0)
    jobs = next(iter(log))
    free = delayed = 0.0
    pairs = zip(jobs.arrival_times[:8], np.ravel(jobs.service_times)[:8], strict=True)
    for job, (arrival, service) in enumerate(pairs, 1):
        start = max(arrival, free)
        free, delayed = start + service, max(arrival, delayed) + 1.15 * service
        spans = [(arrival, start - arrival), (start, service), (free, delayed - free)]
        timeline.broken_barh(spans, (job - 0.3, 0.6), color=["#d5d9de", FAST, colour(4)])
    keys = {"waits": "#d5d9de", "is served": FAST, "leaves this much later": colour(4)}
    timeline.legend(handles=[Patch(color=shade, label=key) for key, shade in keys.items()])
    timeline.set(xlabel="Time", ylabel="Job", ylim=(8.6, 0.4))
    timeline.set_title("One path, and services 15% longer", loc="left")

    found, means = pa.queue_gradient(log, pa.Parameter.scale(mean)), np.linspace(0.21, 0.275)
    time, slope = float(np.ravel(found.measure.value)[0]), float(np.ravel(found.gradient.value)[0])
    curve.plot(means, means / (1 - inflow * means), color=GREY, label="exact")
    near = mean + np.array([-0.02, 0.02])
    curve.plot(near, time + slope * (near - mean), color=colour(4), label="from one path")
    curve.plot(mean, time, "o", color=colour(4))
    curve.set(xlabel="Mean service time", ylabel="Mean time in the system")
    curve.set_title("The slope that those delays give", loc="left")
    curve.legend()
    return figure
