"""The benchmarks on language models. A tiny random network stands in for the pretrained one."""

import sys

import pyro
import pytest
import torch

from cesis_torch import problems
from cesis_torch.benchmarks import cli, language, methods, pretrained
from cesis_torch.benchmarks.store import Cell, Job, Outcome, Store
from cesis_torch.benchmarks.summary import Results
from cesis_torch.problems import transformer
from cesis_torch.problems.language import next_logits, with_the_logits_gradient
from cesis_torch.text.decoding import Writer
from tests.text import tiny


def test_the_listed_texts_are_those_of_generate():
    writer = Writer(tiny.LM, tiny.TOKENIZER, ["ab"], {"max_new_tokens": 3, "top_k": 8})
    law = {}
    for row, chance in zip(*(part.tolist() for part in pretrained.every_text(writer)), strict=True):
        tokens = tuple(token for token in row if token >= 0)
        law[tokens] = law.get(tokens, 0.0) + chance
    assert law == pytest.approx(tiny.every_text(tiny.LM, "ab", 3, top_k=8), rel=1e-3)


@pytest.mark.slow
def test_the_table_of_a_stored_model(tmp_path, capsys):
    tiny.LM.save_pretrained(tmp_path)
    tiny.TOKENIZER.save_pretrained(tmp_path)
    cli.main(["pretrained", "scores", "--model", str(tmp_path), "--budget", "100"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert sum(int(row[1]) for row in rows) == 2
    assert all(float(row[3].rstrip("%")) < 100 for row in rows)


def test_a_missing_package_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(SystemExit):
        cli.main(["pretrained"])
    assert "pip install transformers" in capsys.readouterr().err


def test_the_report_counts_reliable_wrong_numbers(tmp_path):
    store, cell = Store(tmp_path / "studies.jsonl"), language.cells()[0]
    truth = problems.get(cell.problem).probability
    for seed, (ratio, reliable) in enumerate([(1, True), (0.5, True), (0.5, False)]):
        figures = (truth * x for x in (ratio, 0.01, ratio - 0.02, ratio + 0.02))
        store.add(Job(cell, seed), Outcome(*figures, 9, reliable))
    _, totals = language.report(Results(store, {cell}, range(3)))
    assert "| adaptive-gradients | 40.8% | 1.76 | 1 of 3 | 33% | 33% | 1 |" in totals


def test_itgis_can_follow_the_gradient_of_the_words_own_logit():
    problem = problems.suite("language")[0]
    word = transformer.load().words.index(problem.name.removeprefix("next-"))
    prompt = torch.eye(25)[:5].requires_grad_()
    plain, changed, logits = (
        pyro.condition(model, {"prompt": prompt})()
        for model in (problem.model, with_the_logits_gradient(problem).model, next_logits)
    )
    assert changed == plain
    slopes = [torch.autograd.grad(output, prompt)[0] for output in (changed, logits[word])]
    torch.testing.assert_close(*slopes)
    assert methods.run_study(Job(Cell(problem.name, "itgis-logit:1", 512), 0)).runs == 512
