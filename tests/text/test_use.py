"""Files, interruptions and bad input."""

import copy
import math

import pytest
import torch

import cesis_torch as cesis
from cesis_torch import text
from tests.text import tiny
from tests.text.tiny import LM, TOKENIZER

SCORE = {"score": tiny.judge, "threshold": 4.0}
PHRASE = {"contains": ["cd"]}


def study(lm=LM, prompt="ab", **options):
    return text.estimate(
        lm, TOKENIZER, prompt, **{"max_new_tokens": 3, "budget": 80, "seed": 0} | options
    )


class Crashing:
    """A judge that raises once, in the middle of the third round."""

    def __init__(self):
        self.judged, self.crashed = 0, False

    def __call__(self, texts):
        if self.judged == 50 and not self.crashed:
            self.crashed = True
            raise ConnectionError
        self.judged += len(texts)
        return tiny.judge(texts)


@pytest.mark.parametrize("question", [SCORE, PHRASE], ids=["score", "phrase"])
def test_a_saved_result_reads_as_text_without_the_model(question, tmp_path):
    result = study(prompt=["ab", "c"], **question)
    result.save(path := tmp_path / "saved")
    loaded = text.TextResult.load(path)
    assert repr(loaded) == repr(result)
    assert loaded.prompts() == result.prompts()
    drawn = loaded.failures(5)
    tokens = [[token for token in row if token >= 0] for row in drawn["tokens"].tolist()]
    assert drawn["text"] == TOKENIZER.batch_decode(tokens, skip_special_tokens=True)
    table = loaded.table()
    assert set(drawn["text"]) <= set(table["text"][table["failed"]])
    plain = cesis.Result.load(path)
    assert (plain.interval(), plain.warning_codes) == (result.interval(), result.warning_codes)


def test_a_crash_of_the_judge_loses_no_run(tmp_path):
    whole, judge = study(batch_size=10, **SCORE), Crashing()
    options = {"threshold": 4.0, "batch_size": 10, "checkpoint": tmp_path / "study"}
    with pytest.raises(ConnectionError):
        study(score=judge, **options)
    assert study(score=judge, same_model=True, **options).summary() == whole.summary()
    assert judge.judged == 80
    with pytest.raises(ConnectionError) as raised:
        study(score=Crashing(), threshold=4.0, batch_size=10)
    assert raised.value.study.result().runs == 40
    assert raised.value.study.run().probability == whole.probability


def test_a_finished_study_goes_on_with_a_larger_budget(tmp_path):
    first = study(checkpoint=tmp_path / "study", **PHRASE).table()["text"]
    more = study(checkpoint=tmp_path / "study", budget=120, **PHRASE).table()["text"]
    assert len(more) == 120
    assert list(more[:80]) == list(first)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lm": tiny.network(seed=1)}, r"in the model\."),
        ({"prompt": "bad"}, r"in the prompts\."),
        ({"temperature": 0.9}, r"in the settings of generate\."),
        ({"max_new_tokens": 4}, r"in the settings of generate\."),
        ({"proposal": "dd"}, r"in the proposal\."),
        ({"threshold": 3.0}, "threshold=4.0, not 3.0"),
        ({"score": lambda texts: [len(t) for t in texts]}, "the judge now gives"),
    ],
    ids=lambda value: "" if isinstance(value, str) else next(iter(value)),
)
def test_a_checkpoint_refuses_another_study(change, message, tmp_path):
    options = SCORE | {"checkpoint": tmp_path / "study", "budget": 20}
    study(**options)
    study(**options | {"lm": copy.deepcopy(LM)})
    with pytest.raises(cesis.CheckpointMismatchError, match=message):
        study(**options | change)


def test_a_score_of_nan_is_never_dropped():
    def judge(texts):
        return [math.nan if "d" in t else 0.0 for t in texts]

    with pytest.raises(cesis.SimulationError, match=r"NaN for '.*d.*'"):
        study(score=judge, threshold=1.0)
    result = study(score=judge, threshold=1.0, on_error="failure")
    low, high = result.interval(0.9999)
    assert 0 < low < tiny.chance_of(lambda t: "d" in t, LM, "ab", 3) < high


@pytest.mark.parametrize(
    "question", [{"contains": "zz"}, SCORE | {"threshold": 99.0}], ids=["phrase", "score"]
)
def test_no_failure_gives_a_bound_and_advice_for_text(question):
    result = study(**question)
    assert result.warning_codes == ["no-failure"]
    assert "proposal" in result.warnings[0]
    assert "`inputs`" not in result.warnings[0]
    assert result.interval()[1] > 3 / 80 * 0.95


def test_answers_that_text_has_not_are_refused():
    result = study(**PHRASE)
    with pytest.raises(ValueError, match="no such answer"):
        result.design_point()
    with pytest.raises(ValueError, match="stand only for the texts that fail"):
        result.expectation(lambda runs: runs["output"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either contains="),
        (SCORE | PHRASE, "either contains="),
        ({"score": tiny.judge}, "with threshold="),
        ({"contains": ""}, "none empty"),
        ({"contains": tiny.END}, "special tokens"),
        ({"contains": "\ufffd"}, "broken characters"),
        ({"contains": []}, "none empty"),
        ({"contains": ["a", 3]}, "a phrase or a list"),
        ({"contains": "a" * 4001}, "limit is 4,000"),
        (PHRASE | {"tail": "lower"}, "tail= is for a score"),
        (PHRASE | {"prompt": "a" * 30}, "context of 32"),
        (PHRASE | {"prompt": ""}, "prompt is empty"),
        (PHRASE | {"prompt": []}, "prompt must be"),
        (PHRASE | {"prompt": torch.ones(1, 3)}, "prompt must be"),
        (PHRASE | {"max_new_tokens": 0}, "max_new_tokens must be"),
        (PHRASE | {"do_sample": False}, "Only plain sampling"),
        (PHRASE | {"num_beams": 2}, "Only plain sampling"),
        (PHRASE | {"temperature": 0.0}, "no probability"),
        (PHRASE | {"top_q": 0.9}, "top_q"),
        (PHRASE | {"lm": tiny.network().train()}, r"lm.eval\(\)"),
        (PHRASE | {"lm": LM.transformer}, "no causal language model"),
        (PHRASE | {"proposal": tiny.network(vocab_size=30)}, "own vocabulary"),
        (PHRASE | {"proposal": ["a", "b"]}, "one for each"),
        (SCORE | {"score": lambda texts: [1.0]}, "got 20 texts and gave"),
        (SCORE | {"score": lambda texts: torch.ones(len(texts), 2)}, "pick one column"),
        (SCORE | {"score": lambda texts: [{"score": 1.0} for _ in texts]}, "of numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        study(**options)
