from . import perturbation as perturbation, value_functions as value_functions
from .errors import (
    ConvergenceError as ConvergenceError,
    OptimumWarning as OptimumWarning,
    PolicyWarning as PolicyWarning,
    SimulationWarning as SimulationWarning,
    TooLargeError as TooLargeError,
    TrapWarning as TrapWarning,
    TruncationWarning as TruncationWarning,
)
from .exact.evaluation import Evaluation as Evaluation, evaluate as evaluate
from .exact.export import SparseModel as SparseModel, to_sparse as to_sparse
from .exact.improvement import improve as improve
from .exact.iteration import Iteration as Iteration
from .exact.regret import Mistake as Mistake, Regret as Regret, regret as regret
from .exact.solution import Solution as Solution
from .exact.solver import solve as solve
from .exact.storage import load_solution as load_solution, save_solution as save_solution
from .exact.traps import Trap as Trap
from .exact.truncation import (
    TruncationCheck as TruncationCheck,
    check_truncation as check_truncation,
)
from .families.buffer_sizing.design import (
    BufferDesign as BufferDesign,
    line_throughput as line_throughput,
    size_buffers as size_buffers,
)
from .families.catalogue import (
    LowerBound as LowerBound,
    approximate_values as approximate_values,
    baselines as baselines,
    lower_bound as lower_bound,
    static_priority as static_priority,
)
from .families.parallel_routing import Split as Split, optimal_split as optimal_split
from .families.registry import register_baselines as register_baselines
from .gradients.keyword import Gradient as Gradient, gradient as gradient
from .learning.policy_gradient import policy_gradient as policy_gradient
from .learning.rounds import Learned as Learned
from .learning.sample_path_iteration import sample_path_iteration as sample_path_iteration
from .perturbation.network.rate_control import RatePolicy as RatePolicy
from .perturbation.network.rate_optimization import (
    descend_rates as descend_rates,
    iterate_rates as iterate_rates,
)
from .policies.adapters import PolicyLike as PolicyLike
from .policies.policy import Policy as Policy
from .policies.rule import Rule as Rule
from .policies.wrappers import EnvLike as EnvLike
from .simulation.gap import gap as gap
from .simulation.simulate import simulate as simulate
from .simulation.summary import Difference as Difference, Gap as Gap, Simulation as Simulation
