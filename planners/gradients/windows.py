"""The derivative of the average cost from one path.

This is Cao and Wan's Algorithm 3c, centred: the derivative of the log-probability of each tick's
event, times the cost over a window after it. Their plain version is noisy, so potentials are first
fitted to the start of the path. The fit's share of the derivative is averaged over all the events
that could happen. The windows then sum only its errors in Poisson's equation, which corrects
whatever it got wrong. A poor fit therefore costs precision, and adds no bias of its own.
"""

import numpy as np

from planners.approximation.features import distinct
from planners.approximation.potential import Potential
from planners.errors import warn_of_overflow
from planners.estimates import BatchMeans, Estimate, distrust
from planners.gradients.directions import Direction
from planners.gradients.ticks import ObstacleError, Ticks
from planners.policies.policy import Policy
from planners.progress import progress_bar
from planners.simulation.critic import Critic, features_of
from planners.simulation.recording import Path, Stretch
from qenvs import Model
from qenvs.description import Floats, State

_PILOT_SHARE, _LONGEST_PILOT = 0.2, 2**22
_NUMBERS = 2**22  # in the largest arrays
_FORGOTTEN = 0.1  # a window is twice the lag at which every autocorrelation has fallen to this
_SHORTEST_WINDOW = 16
_ENOUGH_WINDOWS, _FEWEST_WINDOWS = 200, 20


def path_gradient(
    model: Model,
    policy: Policy,
    directions: list[Direction],
    steps: int,
    seed: int | None,
    window: int | None,
    progress: bool | None,
) -> tuple[Estimate, dict[int, str], int]:
    """Return the derivatives, the obstacles to those that one path cannot show, and the window."""
    path = Path(model, seed)
    path.follow(policy, steps, progress)
    potential, memory = _pilot(path, min(int(_PILOT_SHARE * steps), _LONGEST_PILOT))
    window = _checked(window or max(2 * memory, _SHORTEST_WINDOW), steps - path.steps)
    sums = _WindowSums(policy, potential, directions, window)
    dynamics, full, pilot = model.dynamics, 0, path.steps
    width = max((len(dynamics.events) + 1) * len(dynamics.components), 16 * len(directions))
    with progress_bar("Simulating", progress, steps, unit=" steps", unit_scale=True) as bar:
        while path.steps < steps and len(sums.obstacles) < len(directions):
            stretch = path.run(min(steps - path.steps, _NUMBERS // width + 1, 2**16))
            sums.add(model, stretch)
            full += (stretch.posts >= dynamics.highs)[:, dynamics.queues].any(axis=1).sum()
            bar.update(path.steps - bar.n)
    if len(sums.obstacles) == len(directions):
        return Estimate(*np.zeros((2, len(directions)))), sums.obstacles, window
    warn_of_overflow(model, full / (path.steps - pilot), "this policy")
    return sums.estimate(), sums.obstacles, window


def _pilot(path: Path, ticks: int) -> tuple[Potential, int]:
    """Warm the path up. Return fitted potentials, and the lag by which it forgets its state."""
    critic = Critic(path, features_of(path.model), on_posts=False, horizon=ticks)
    count = critic.features.n_components
    thinning = -(-4 * ticks * count // (critic.stride * _NUMBERS))
    series = []
    for stretch in critic.stretches(ticks):
        critic.add(stretch)
        series.append(stretch.posts[::thinning, :count].copy())
    potential, states = critic.fit(), np.concatenate(series)
    lag = max(map(_memory, [*states.T, potential(states)]))
    return potential, lag * thinning * critic.stride


def _memory(series: Floats) -> int:
    """Return the first lag at which the autocorrelation is small."""
    if len(series) < 2:
        return 0
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * len(series))) ** 2
    covariances = np.fft.irfft(power)[: len(series)]
    return int(np.argmax(covariances <= _FORGOTTEN * covariances[0]))


def _checked(window: int, steps: int) -> int:
    if window * _ENOUGH_WINDOWS > steps:
        distrust(
            f"The path holds only {steps // window} windows of {window:,} steps, so the estimate "
            "and its standard error cannot be trusted. Raise steps, and check that the policy is "
            "stable.",
            depth=3,
        )
    return min(window, steps // _FEWEST_WINDOWS)


class _WindowSums:
    """Batch means of the estimator's terms.

    Pairing each error with the scores of the window before it gives the same sum as pairing each
    score with the errors after it, and needs no look into the future.
    """

    def __init__(
        self, policy: Policy, potential: Potential, directions: list[Direction], window: int
    ) -> None:
        self.policy, self.potential, self.directions = policy, potential, directions
        self.obstacles: dict[int, str] = {}
        self._means = BatchMeans(2 * len(directions) + 1)
        self._recent = np.zeros((len(directions), window))  # the scores of the last ticks
        self._incomplete = window  # ticks still to come whose window began before the scores

    def add(self, model: Model, stretch: Stretch) -> None:
        """Take the next ticks of the path. Each distinct tick is worked out once."""
        _, rows, places = distinct(np.column_stack([stretch.decisions, stretch.options]))
        decisions = stretch.decisions[rows]
        ticks = Ticks(model, self.policy, decisions, stretch.options[rows], self.potential)
        rises = model.dynamics.rate * (ticks.ahead - self.potential(decisions))
        errors, count = (ticks.costs + rises)[places], len(self.directions)
        terms = np.zeros((2 * count + 1, len(places)))
        terms[-1] = errors
        for index, direction in enumerate(self.directions):
            try:
                direct, scores, idle = _terms(ticks, direction)
            except ObstacleError as obstacle:
                self.obstacles[index] = str(obstacle)
                continue
            traces = self._traces(index, scores[places, stretch.events])
            terms[index] = direct[places] + traces * errors
            terms[count + index] = traces + idle[places]
        self._means.add(terms.T[self._incomplete :])
        self._incomplete = max(self._incomplete - len(places), 0)

    def _traces(self, index: int, scores: Floats) -> Floats:
        """Return the sum of the scores over the window before each tick."""
        window = self._recent.shape[1]
        joined = np.concatenate([[0.0], self._recent[index], scores])
        self._recent[index] = joined[-window:]
        totals = np.cumsum(joined)
        return totals[window:-1] - totals[: -window - 1]

    def estimate(self) -> Estimate:
        """Centre the errors on their mean, which is the average cost."""
        count = len(self.directions)
        return self._means.estimate(lambda means: means[:count] - means[count:-1] * means[-1])


def _terms(ticks: Ticks, direction: Direction) -> tuple[Floats, Floats, Floats]:
    """Return each tick's direct term, its events' scores, and any weight on the average cost."""
    slopes, rates, rate = ticks.slopes(direction), ticks.branches.rates, ticks.model.dynamics.rate
    opened = (slopes.rates[:, :-1] != 0) & (rates == 0)
    if opened[:, :-1].any() or slopes.rates[:, -1].any():
        raise ObstacleError(
            "Changing it lets an event happen where now it never does, which this path cannot "
            "show. Use method='exact', or start from a value just inside its range."
        )
    # Where two rates tie for a clock's fastest, a change opens a tick without an event.
    idle = slopes.rates[:, -2] * opened[:, -1] / rate
    direct = slopes.costs + slopes.drifts
    if idle.any():
        rows = np.flatnonzero(idle)
        direct[rows] += idle[rows] * _idle_errors(ticks, rows)
    scores = np.divide(slopes.rates[:, :-1], rates, out=np.zeros(rates.shape), where=rates > 0)
    return direct, scores + (idle - slopes.rates.sum(axis=1) / rate)[:, None], idle


def _idle_errors(ticks: Ticks, rows: State) -> Floats:
    """Return the error after a tick without an event, if the policy then returns to the same post.

    In that case the path goes on as it did, so it shows the potential of that tick as well.
    """
    dynamics, waiting = ticks.model.dynamics, ticks.branches.successors[rows, -1]
    chances = ticks.policy.probabilities(dynamics.observe(waiting))
    choices = np.split(chances, dynamics.layout.first_action[1:-1], axis=1)
    posts, lumps = dynamics.decide(waiting, np.column_stack([each.argmax(1) for each in choices]))
    is_open = dynamics.masks(waiting).sum(axis=1) > len(choices)
    is_sure = np.all([each.max(axis=1) == 1 for each in choices], axis=0) | ~is_open
    if not (is_sure.all() and np.array_equal(posts, ticks.posts[rows])):
        raise ObstacleError(
            "Changing it opens ticks without an event, on which this policy would act, and this "
            "path cannot show them. Use method='exact', or raise the env's uniformization_rate."
        )
    rises = lumps - ticks.lumps[rows] + ticks.ahead[rows] - ticks.values[rows, -1]
    return ticks.costs[rows] + dynamics.rate * rises
