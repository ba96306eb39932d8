"""What the instances whose names start with `hard-` promise."""

import pytest

import planners
import qenvs
import qstudy
from planners.families.catalogue import baseline_names

FAMILIES = [each for each in qenvs.env_ids() if each.startswith("qenvs/")]
HARD = [
    (env_id, name)
    for env_id in FAMILIES
    for name in qenvs.model_class(env_id).instances
    if name.startswith("hard-")
]


def test_each_family_has_two_and_the_study_has_them_all():
    assert [env_id for env_id, _ in HARD] == [each for each in FAMILIES for _ in range(2)]
    studied = [problem.system.model for problem in qstudy.load_study("hard").problems]
    assert studied == [qenvs.make_model(env_id, instance=name) for env_id, name in HARD]


@pytest.mark.filterwarnings("ignore::planners.TruncationWarning")  # of the poor rules
@pytest.mark.parametrize(("env_id", "instance"), HARD)
def test_every_rule_of_thumb_is_five_percent_off_whatever_the_truncation(env_id, instance):
    model = qenvs.make_model(env_id, instance=instance)
    best = planners.solve(model)
    assert (best.neglect, best.overflow_probability < 1e-5) == (None, True)
    assert planners.check_truncation(model, tolerance=1e-5, max_rounds=1).settled
    if "max_buffer" in model.keywords:
        roomier = model.replace(max_buffer=model.max_buffer + 1)
        assert planners.solve(roomier).cost == pytest.approx(best.cost, rel=1e-5)
    names = [name for name in baseline_names(model) if not name.startswith(("one_step", "random"))]
    for name, rule in planners.baselines(model, names).items():
        assert best.gap(planners.evaluate(model, rule, tolerance=1e-4).cost) >= 0.05, name
