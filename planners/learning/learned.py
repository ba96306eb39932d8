"""What the planners that learn from a sample path return."""

from dataclasses import dataclass, field

from planners.policies.rule import Rule


@dataclass(frozen=True, eq=False)
class Learned:
    """A policy learned from one sample path.

    Attributes:
        policy: The learned policy, which no longer explores. It is compiled, and pickles.
        samples: The steps that were simulated.
        history: Per round of learning, the steps simulated by its end and the average cost along
            it. That cost includes exploration; `evaluate` or `simulate` gives the cost of `policy`.
    """

    policy: Rule
    samples: int
    history: tuple[tuple[int, float], ...] = field(repr=False)
