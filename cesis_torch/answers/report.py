"""A result's summary as text, as HTML and as strict JSON."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping
from typing import Any

Summary = Mapping[str, Any]

SHOWN_INPUTS = 6
WIDTH = 88
STOP_REASONS = {"budget": "budget spent", "target_cov": "target_cov met"}


def strict(value: Any) -> Any:
    """A copy with None for NaN and the infinities, which JSON does not have."""
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(summary: Summary) -> str:
    lines = [headline(summary), *(f"  {label:<16}{text}" for label, text in rows(summary))]
    return "\n".join(lines + warning_lines(summary))


def warning_lines(summary: Summary) -> list[str]:
    return [
        textwrap.fill(f"{label}: {text}", WIDTH, initial_indent="  ", subsequent_indent="    ")
        for label, text in warnings(summary)
    ]


def as_html(summary: Summary) -> str:
    style = "text-align:left" + ("" if summary["reliable"] else ";color:#d32f2f")
    head = f'<tr><th colspan="2" style="{style}">{html.escape(headline(summary))}</th></tr>'
    body = "".join(
        f'<tr><th style="text-align:left">{html.escape(label)}</th>'
        f'<td style="text-align:left">{html.escape(text)}</td></tr>'
        for label, text in rows(summary) + warnings(summary)
    )
    # The classes stop notebooks from reading a site name with dollar signs as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}{body}</table>'


def headline(summary: Summary) -> str:
    name = summary["quantity"]
    if not summary["failures"] and math.isinf(summary["interval"][1]):
        claim = f"{name} is not known, no output is above 0"
    elif not summary["failures"]:
        claim = f"{name} < {summary['interval'][1]:.3g}, no failure seen"
    elif not summary["probability"]:
        claim = f"{name} is not known, no failure has any weight"
    else:
        claim = f"{name} = {_rounded(summary['probability'], _error(summary))}"
    return claim if summary["reliable"] else f"NOT RELIABLE: {claim}"


def rows(summary: Summary) -> list[tuple[str, str]]:
    error = _error(summary)
    found = [("95% interval", _span(summary["interval"], error))]
    if summary["probability"] and not summary["reliable"]:
        found = [("95% interval", "none that the runs can support: see the warnings")]
    elif summary["probability"]:
        found.append(("standard error", f"{error:.2g} ({100 * summary['cov']:.3g}%)"))
        if of_draws := summary["draws_std_error"]:
            found.append(("", f"of which {of_draws:.2g} is that of the posterior's draws"))
    if aim := summary["quantile"]:
        value = _rounded(aim["value"], aim["std_error"])
        span = _span((aim["low"], aim["high"]), aim["std_error"])
        if not aim["supported"]:
            value, span = f"{aim['value']:.4g}", "none that the runs can support"
        found.append(("quantile", f"{value} at p = {aim['probability']:g}, 95% interval {span}"))
    if evidence := summary.get("log_evidence"):
        found.append(("log evidence", with_error(*evidence.values())))
        found.append(("bias", "a ratio of two means is consistent, but not exactly unbiased"))
    stop = STOP_REASONS.get(summary["stop_reason"], summary["stop_reason"])
    hits = f"{summary['failures']:,} {'gave more than 0' if summary['expectation'] else 'failed'}"
    found.append(("runs", f"{summary['runs']:,}, of which {hits}; {stop}"))
    if summary["reliable"] and summary["crude_runs"] > 1.1 * summary["runs"]:
        crude = "posterior draws" if summary.get("log_evidence") else "runs of crude Monte Carlo"
        found.append(("worth", f"{summary['crude_runs']:.2g} {crude}"))
    if summary["broken_runs"]:
        counted = f'{summary["broken_runs"]:,}, counted as "{summary["on_error"]}"'
        other = _rounded(summary["other_choice_probability"], error)
        found.append(("broken runs", f"{counted}; the other choice gives {other}"))
    inputs = summary["inputs"]
    more = f" and {len(inputs) - SHOWN_INPUTS} more" if len(inputs) > SHOWN_INPUTS else ""
    found.append(("inputs", ", ".join(inputs[:SHOWN_INPUTS]) + more or "none, only noise"))
    return found


def warnings(summary: Summary) -> list[tuple[str, str]]:
    return [
        (f"{'warning' if note['serious'] else 'note'} [{note['code']}]", note["message"])
        for note in summary["warnings"]
    ]


def with_error(value: float, error: float, supported: bool) -> str:
    if not supported:
        return f"{value:.3g}, not supported by the runs"
    return f"{_rounded(value, error)} (standard error {error:.2g})"


def _error(summary: Summary) -> float:
    """What sets the digits. An unreliable estimate gets the fewest."""
    return summary["std_error"] if summary["reliable"] else summary["probability"]


def _span(ends: tuple[float, float], error: float) -> str:
    """An interval far wider than the error, as one from a bound is, sets its own digits."""
    width = ends[1] - ends[0]
    return " to ".join(_rounded(end, max(error, width / 10) if error else width) for end in ends)


def _rounded(value: float, error: float) -> str:
    """The value with as many digits as its error justifies, and at least three."""
    if not (math.isfinite(value) and value and 0 < error < math.inf):
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(digits, 3), 15)}g}"
