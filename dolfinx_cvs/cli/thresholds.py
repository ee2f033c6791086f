"""Reading the thresholds of ``dolfinx-cvs failure``."""

from collections.abc import Sequence
from typing import Any


def with_signed_thresholds(words: Sequence[str]) -> list[str]:
    """Join thresholds to their options, since ``argparse`` takes ``-4e-3`` for an option."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] in (["--above"], ["--below"]) and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def thresholds_of(above: list[str], below: list[str]) -> tuple[Any, Any]:
    """Return the arguments ``threshold`` and ``side``, from texts of the form ``[NAME=]X,...``."""
    thresholds, sides = dict[str, Any](), {}
    for side, text in [*(("above", t) for t in above), *(("below", t) for t in below)]:
        name, _, listed = text.rpartition("=")
        try:
            numbers = [float(number) for number in listed.split(",")]
        except ValueError:
            raise ValueError(f"--{side} takes [NAME=]X,... with numbers, not {text!r}") from None
        if thresholds and (name in thresholds or not name or "" in thresholds):
            raise ValueError(
                "several thresholds must each name another output, as in --above stress=250"
            )
        thresholds[name], sides[name] = numbers if len(numbers) > 1 else numbers[0], side
    if not thresholds:
        raise ValueError("give a threshold with --above or --below")
    return (thresholds[""], sides[""]) if "" in thresholds else (thresholds, sides)
