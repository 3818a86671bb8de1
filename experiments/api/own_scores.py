"""A sweep's runs with all their tables: for the user's own scores to read, or to be kept."""

import functools
import math
import numbers
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from roadfuse.experiments import pipeline
from roadfuse.experiments.api.loading import referenced
from roadfuse.experiments.api.result import Result, load_result
from roadfuse.experiments.job import Job, Keys, Output, Staged
from roadfuse.experiments.results.publishing import Destination
from roadfuse.experiments.results.run_folders import files_in
from roadfuse.experiments.runner.batch_driver import Watcher
from roadfuse.experiments.runner.hosts import Host, Placement
from roadfuse.experiments.scenario.parts import described
from roadfuse.experiments.studies.study import FILES, OWN_SCORES, Scoring
from roadfuse.fusion.errors import InputError

Score = Callable[[Result], float | None]


def scoring_of(scores: Any, keep_tables: bool, placement: Placement) -> Scoring:
    """With neither of the first two, runs make no tables."""
    own = _by_name(scores)
    if not (own or keep_tables):
        return Scoring()
    work = functools.partial(_with_tables, own, keep_tables, placement)
    return Scoring(work, {name: described(score) for name, score in own.items()}, keep_tables)


def _by_name(scores: Any) -> dict[str, Score]:
    """From functions, or references to them, in a dict by name or else under their own names."""
    if isinstance(scores, Mapping):
        given = list(scores.items())
    elif isinstance(scores, Iterable) and not isinstance(scores, str):
        given = [(None, each) for each in scores]
    else:
        given = [] if scores is None else [(None, scores)]
    found: dict[str, Score] = {}
    for name, each in given:
        score = referenced("A score", each) if isinstance(each, str) else each
        if not callable(score):
            raise InputError(f"A score is {each!r:.80}. Give a function of a run's Result, as in mine.py:my_score.")
        name = getattr(score, "__name__", type(score).__name__) if name is None else name
        if not isinstance(name, str) or not name.isidentifier() or name in found:
            raise InputError(f"A score is called {name!r}. Give each its own name, as in {{'my_score': function}}.")
        found[name] = score
    return found


def _with_tables(
    own: dict[str, Score], keep: bool, placement: Placement, job: Job[Any], host: Host, shards: int | None
) -> Keys:
    """The run is stored where it is done, and comes back as files, so the nodes need share no disk."""
    scores: Keys = {}

    def note_scores(job: Job[Any], staged: Staged) -> Keys:
        scores.update(job.scores(staged.totals))
        return {}

    job = replace(job, outputs=[*job.outputs, Output(finish=note_scores)], files=(), clean_floor=False)
    with tempfile.TemporaryDirectory(prefix="roadfuse-") as scratch:
        to = Destination(Path(scratch), checkpoint_every=job.feed.updates)
        summary = pipeline.run_job(job, replace(placement, shards=shards), to, Watcher(), host)
        scores["filter_seconds"] = summary["filter_seconds"]
        if own:
            result = load_result(to.folder)
            scores[OWN_SCORES] = {name: _number(name, score(result)) for name, score in own.items()}
        if keep:
            scores[FILES] = files_in(to.folder)
    return scores


def _number(name: str, value: Any) -> float | None:
    if value is not None and not isinstance(value, numbers.Real):
        raise InputError(f"The score {name} returned {value!r:.80}. Return a number, or None.")
    return float(value) if value is not None and math.isfinite(value) else None
