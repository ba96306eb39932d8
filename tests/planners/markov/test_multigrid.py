import numpy as np
import pytest
from scipy import sparse
from study_support import POLLING_COSTS

import planners
import qenvs
from planners.markov import kernels, krylov, multigrid, poisson


def test_a_chain_of_many_wells_gets_its_product_form(monkeypatch):
    ups = np.tile([1.0] * 8 + [4.0] * 8, 3)
    line = sparse.diags_array([ups, 5 - ups], offsets=[1, -1])
    law = np.cumprod([1, *ups / (5 - ups)])
    law, costs = np.kron(law, law) / law.sum() ** 2, np.arange(len(law) ** 2.0)
    monkeypatch.setattr(poisson, "stationary_by_elimination", lambda *_: None)
    found = poisson.steady_state(sparse.csr_array(sparse.kronsum(line, line)), costs, 1e-6, None)
    assert found.cost == pytest.approx(law @ costs, rel=1e-6)


def test_short_restarts_that_stagnate_are_lengthened(monkeypatch):
    """Sixteen wells make the chain nearly decomposable. It is given the restarts of a huge one."""
    ups = np.tile([1.0] * 6 + [8.0] * 6, 4)
    line = sparse.diags_array([ups, 9 - ups], offsets=[1, -1])
    rates = sparse.csr_array(sparse.kronsum(line, line))
    matrix = sparse.diags_array(1e-9 + rates.sum(axis=1)) - rates
    right = np.random.default_rng(0).normal(size=rates.shape[0])
    right -= right.mean()

    def share_left():
        level = multigrid.build(kernels.from_sparse(rates), 1e-9)
        solution = multigrid.solve(level, right, 1e-4, 200)[0]
        return np.linalg.norm(right - matrix @ solution) / np.linalg.norm(right)

    monkeypatch.setattr(krylov, "_LARGE", 0)
    assert share_left() < 0.05
    monkeypatch.setattr(krylov, "_STAGNANT", np.inf)
    assert share_left() > 0.5, "The chain no longer needs the safeguard, so find one that does."


@pytest.mark.parametrize("share_left", [1.0, np.nan])
def test_policy_iteration_goes_on_when_multigrid_makes_no_progress(monkeypatch, share_left):
    working, used = multigrid.solve, set()

    def only_if_direct(level, right, reduction, steps):
        used.add(is_direct := level.coarser is None)
        return working(level, right, reduction, steps) if is_direct else (0 * right, share_left)

    monkeypatch.setattr(multigrid, "solve", only_if_direct)
    best = planners.solve(qenvs.Polling())
    assert best.cost == pytest.approx(POLLING_COSTS["optimal"], abs=1e-5)
    assert used == {False, True}


@pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
def test_policy_iteration_becomes_value_iteration_when_no_linear_solve_works(monkeypatch):
    model = qenvs.Polling(capacity=[3, 3])
    optimum = planners.solve(model).cost
    monkeypatch.setattr(multigrid, "solve", lambda level, right, *_: (0 * right, 1.0))
    assert planners.solve(model, max_iterations=5000).cost == pytest.approx(optimum, rel=1e-7)
