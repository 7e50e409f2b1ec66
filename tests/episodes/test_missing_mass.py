import pytest
import torch

from cesis_torch.estimation.records import Event, Plan, Round
from cesis_torch.estimation.runs import Runs
from cesis_torch.methods.base import Context
from cesis_torch.methods.missing_mass import heavy_tail
from cesis_torch.methods.tilting.missing_mass import settled_late


@pytest.mark.parametrize(("index", "codes"), [(0.3, []), (0.9, ["heavy-weights"])])
def test_weights_with_a_pareto_tail(index, codes):
    """The sample holds the quantiles of its law, whose tail is known."""
    count = 4000
    log_weights = -index * (torch.arange(1, count + 1).double() / count).log()
    ones = torch.ones(count, 1).double()
    plan = Plan(ones, "normal", log_weights, None, count, 1.0)
    context = Context(None, Event(0.0), count, [Round(plan, 0, Runs(ones, ones))], None, None)
    share, notes = heavy_tail(context)
    assert [note.code for note in notes] == codes
    beyond = count**index / (1 - index)  # What the law holds above the largest weight.
    weights = log_weights.exp()
    assert share == pytest.approx(float((beyond - weights[0]) / weights.sum()), rel=0.4)


@pytest.mark.parametrize(("credit", "codes"), [(3000.0, []), (500.0, ["settled-late"])])
def test_rounds_with_little_pooling_weight(credit, codes):
    ones = torch.ones(4000, 1).double()
    plan = Plan(ones, "normal", ones[:, 0], None, 4000, credit)
    context = Context(None, Event(0.0), 5000, [Round(plan, 0, Runs(ones, ones))], None, None)
    assert [note.code for note in settled_late(context, 1500).notes] == codes
