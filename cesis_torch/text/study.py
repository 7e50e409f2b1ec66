"""A study of text by ask and tell: the method writes the texts, and the judge scores them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from cesis_torch.estimation.wording import brief
from cesis_torch.loop import progress as progress_bars
from cesis_torch.loop.batch import Batch
from cesis_torch.loop.errors import SimulationError
from cesis_torch.storage import files
from cesis_torch.storage.errors import CheckpointMismatchError
from cesis_torch.study import Study
from cesis_torch.text import transcript
from cesis_torch.text.decoding import Writer
from cesis_torch.text.method import Twisted
from cesis_torch.text.result import TextResult

Judge = Callable[[list[str]], Any]

REJUDGED = 8  # Stored texts, by which a resumed study knows its judge again.
SAME_SCORE = 0.02  # Of the scores' range. Half precision and other batches move them a little.


def _columns(length: int) -> None:
    """Only names a run's columns. Its weight is from the method, and these laws are not used."""
    anything = dist.Normal(torch.zeros((), dtype=torch.float64), 1.0)
    pyro.sample("prompt", anything)
    pyro.sample("tokens", anything.expand([length]).to_event(1))


class TextStudy(Study):
    """What an exception in mid-study carries: ``run()`` goes on, and ``result()`` reads it."""

    def __init__(
        self, writer: Writer, judge: Judge, batch_size: int, method: Twisted, **settings: Any
    ) -> None:
        self._writer, self._judge, self._batch_size = writer, judge, batch_size
        settings |= {"args": (writer.length,), "vectorized": True, "device": "cpu"}
        try:
            super().__init__(_columns, method=method, **settings)
        except CheckpointMismatchError:
            stored = files.read(path := settings["checkpoint"])[0].settings["method"]
            if not (other := [name for name, part in method.parts.items() if part not in stored]):
                raise
            raise CheckpointMismatchError(
                f"The checkpoint {path} belongs to another study: it differs in the "
                f"{', '.join(other)}. It has not been changed. Restore that, or choose a new path."
            ) from None
        if self._loop.record.rounds and not self._loop.same_model:
            self._check_judge()

    def run(self, *, progress: bool | None = None) -> TextResult:  # type: ignore[override]
        loop, shown = self._loop, progress_bars.wanted(progress)
        bar = progress_bars.progress_bar(loop.settings.budget, loop.spent, shown)
        with self._carried(), loop.session(), bar:
            while not loop.done:
                progress_bars.show_round(bar, loop.record)
                batch = self._desk.ask(None)[: self._batch_size]
                self._tell(batch, self._writer.decode(batch["tokens"].long()))
                bar.update(len(batch))
            progress_bars.show_round(bar, loop.record)
        return self.result()

    def result(self) -> TextResult:
        return TextResult(super().result().record)

    def _tell(self, batch: Batch, texts: list[str]) -> None:
        try:
            self._desk.tell(batch, self._scores(texts))
        except SimulationError as error:
            error.args = (
                f"The judge gave NaN for {texts[batch.ids.index(error.run)]!r}. Mend it, or count "
                "such texts with on_error='failure' or on_error='safe'.",
                *error.args[1:],
            )
            raise

    def _scores(self, texts: list[str]) -> Tensor:
        with torch.no_grad():
            given = self._judge(list(texts))
        dtype = None if hasattr(given, "dtype") else torch.float64  # The study notes its precision.
        try:
            scores = torch.as_tensor(given, dtype=dtype)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(
                f"The judge must give a list, array or tensor of numbers; got {brief(given)}."
            ) from None
        if scores.shape not in ((len(texts),), (len(texts), 1)):
            raise ValueError(
                f"The judge got {len(texts)} texts and gave the shape {tuple(scores.shape)}. "
                "It must give one for each text. Of a classifier's logits, pick one column."
            )
        return scores.detach().flatten().cpu()

    def _check_judge(self) -> None:
        rounds = self._loop.record.rounds
        texts, stored = transcript.texts_of(rounds), torch.cat([r.outputs for r in rounds])
        ranked = (finite := stored.isfinite().nonzero()[:, 0])[stored[finite].argsort()]
        if not len(ranked):
            return
        rows = ranked[torch.linspace(0, len(ranked) - 1, REJUDGED).long()]
        scores = self._scores([texts[row] for row in rows]).double()
        room = SAME_SCORE * float(stored[rows[-1]] - stored[rows[0]])
        if not torch.allclose(scores, stored[rows], atol=room):
            raise CheckpointMismatchError(
                "The checkpoint belongs to another study: the judge now gives its texts other "
                "scores. Restore the judge, or choose a new path. If the judge is only random, "
                "pass same_model=True."
            )
