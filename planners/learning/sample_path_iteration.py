"""Policy iteration, with the potentials of the visited states estimated from the path."""

from planners.approximation.potential import Potential
from planners.learning.pricing import GREEDY
from planners.learning.rounds import Learned, Rounds
from planners.policies.wrappers import EnvLike
from planners.progress import progress_bar

_ROUNDS = 10
_PRIOR_SHARE = 0.01  # see `corrected`
_MEMORY = 0.5  # the share of its evidence that the smooth fit carries into the next round


def sample_path_iteration(
    env: EnvLike, seed: int | None = 0, steps: int = 2_000_000, *, progress: bool | None = None
) -> Learned:
    """Learn a policy by policy iteration on one sample path.

    Each round follows the current policy, estimates the potentials of the states that it visits,
    and makes the policy greedy for them. A rarely visited state leans on a smooth fit to all the
    states. Greedy steps follow the noise of one round, so `policy_gradient` is steadier.

    Args:
        env: An env, a vector env or a model.
        seed: Seeds the path.
        steps: The most steps to simulate.
        progress: As in `solve`.

    Returns:
        The last policy, the number of steps used, and the cost in each round.
    """
    rounds = Rounds(env, seed, steps, _ROUNDS, _MEMORY)
    # The first policy is max-weight, which ignores costs but tends to keep the queues stable.
    squares = Potential(rounds.features, rounds.features.squared_queues())
    accepted = trial = squares, 0.0  # a potential, and the weight of the costs
    with progress_bar("Learning", progress, rounds.count, unit=" rounds") as bar:
        for number in range(1, rounds.count + 1):
            exploration = rounds.exploration if number < rounds.count else 0.0
            if rounds.run(rounds.policy(*trial, GREEDY, exploration)):
                accepted, trial = trial, (rounds.potential(_PRIOR_SHARE), 1.0)
            else:
                trial = accepted
            bar.update()
    return rounds.result(rounds.policy(*accepted))
