import pyro
import pyro.distributions as dist
import pytest

import cesis_torch as cesis


@pytest.mark.parametrize("graded", [False, True])
def test_continuous_steps_with_a_pass_or_fail_output_are_flagged(graded):
    def episode():
        worst = 0.0
        for step in range(5):
            worst = max(worst, float(pyro.sample(f"x_{step}", dist.Normal(0.0, 1.0))))
            if pyro.sample(f"stop_{step}", dist.Bernoulli(0.2)):
                break
        return worst - 2.0 if graded else float(worst > 2.5)

    result = cesis.estimate(episode, 0.5, inputs=["stop_*", "x_*"], budget=400, seed=0)
    assert ("pass-or-fail-steps" in result.warning_codes) != graded
