"""A study's protocol: what it will do, and how precise that will be, from its settings alone."""

from math import sqrt

from simstudy.report.sections.design import design_markdown, paragraphs
from simstudy.report.summary import Summary
from simstudy.report.table import counted, joined, listed, markdown_text


def protocol_markdown(summary: Summary) -> str:
    """The paragraphs of the report's design, with the Monte Carlo error that is to be expected."""
    texts = paragraphs(summary)
    software = texts.pop("Software").replace("were computed", "will be computed")
    texts |= {"Monte Carlo error": _expected_error(summary), "Software": software}
    title = summary.options.title or "a simulation study"
    body = design_markdown(summary, texts).replace("To run the study again", "To run the study")
    return f"# Protocol: {markdown_text(title)}\n\n{body}"


def _expected_error(summary: Summary) -> str:
    """By the formulas of Morris, White and Crowther (2019), which need no fit."""
    n, results = int(summary.cells["requested"].min()), summary.results
    if n < 2:
        return "One replicate gives no Monte Carlo error."

    def points(share: float) -> str:
        return f"{100 * sqrt(share * (1 - share) / n):.2g}"

    means = ["bias"] * summary.has_target + [each.label for each in results.measures.values()]
    return joined(
        f"{'With at most' if results.precision else 'With'} {counted(n, 'replicate')} of a"
        f" condition, a coverage of 95% or a type I error of 5% has a Monte Carlo standard error of"
        f" {points(0.95)} percentage points. That of a power of 80% is {points(0.8)}, and that of"
        f" any share at most {points(0.5)}.",
        f"The error of a mean{f', such as {listed(means)},' * bool(means)} is {100 / sqrt(n):.2g}%"
        " of the standard deviation of its values over the replicates.",
        f"That of an empirical standard error is {100 / sqrt(2 * (n - 1)):.2g}% of itself."
        * (not results.point_count),
        results.point_count
        and "These hold for averages over the region. A surface's error at one point is larger, and"
        " is estimated from the results.",
        results.precision and "A condition that stops sooner has larger errors.",
        "Fits that fail raise these errors.",
    )
