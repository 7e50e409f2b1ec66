import pytest

from cesis_torch import problems
from cesis_torch.benchmarks import ablation, cli
from cesis_torch.benchmarks.store import OWN_BUDGET, Cell, Job, Outcome, Store
from cesis_torch.methods.parts import PARTS
from cesis_torch.problems.generated import FAMILIES


def test_every_part_has_families():
    assert ablation.FAMILIES_OF.keys() == PARTS.keys()
    named = {name for names in ablation.FAMILIES_OF.values() for name in names} - FAMILIES.keys()
    assert all(problems.get(name).name == name for name in named)


def test_the_report_compares_the_pairs_in_which_the_part_acted(tmp_path, capsys):
    store = Store(tmp_path / "generated.jsonl")

    def add(method, seed, miss, error):
        value = 1 + miss
        outcome = Outcome(value, error * value, value - 2 * error, value + 2 * error, 9, True, 1.0)
        outcome = Outcome(**vars(outcome) | {"reference": 1.0})
        store.add(Job(Cell("heavy", method, OWN_BUDGET), seed), outcome)

    for seed, (miss, error) in enumerate([(0.8, 0.02), (0.05, 0.08), (0.01, 0.01)]):
        add("adaptive", seed, 0.01, 0.01)
        add("without:climb", seed, miss, error)
    options = ["--parts", "climb", "--report-only", "--output", str(tmp_path)]
    assert cli.main(["ablation", *options]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if "`climb`" in line)
    changed, error, stated, poor, _, covered, far, *_ = row.split(" | ")[2:]
    assert [float(ratio.split()[0]) for ratio in (error, stated)] == pytest.approx([20, 4])
    assert (changed, poor, covered, far) == ("2", "0 → 1", "2 → 1", "0 → 1")
