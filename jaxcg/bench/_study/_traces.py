"""The runs behind a study's convergence plot. They are stored, so that a grown study can redraw it."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxcg.bench._study import _store
from jaxcg.bench._study._definitions import ProblemLine
from jaxcg.bench._study._stopping import Trace


class Traces:
    """Each method's trace on the study's first test function, at its smallest size; an empty one is an error."""

    def __init__(self, folder: Path, stored: dict[str, Any]) -> None:
        self.folder, self._path = folder, folder / _store.TRACES
        try:
            saved = json.loads(self._path.read_bytes())
            self.problem, self.n = str(saved["problem"]), int(saved["n"])
            self.by_method: dict[str, Trace] = {
                label: [(int(nfev), math.nan if norm is None else float(norm)) for nfev, norm in trace]
                for label, trace in saved["traces"].items()
            }
        except (OSError, ValueError, TypeError, KeyError, AttributeError):  # They can be made again.
            # A trace costs several runs, which is too much for a picture.
            problems = [
                pair for pair in stored["settings"]["problems"].items() if pair[0] not in stored.get("pictures", {})
            ]
            sizes = ((label, ProblemLine.of(text).sizes[0]) for label, text in problems)
            (self.problem, self.n), self.by_method = next(sizes, ("", 0)), {}

    def record(self, label: str, run: Callable[[], Trace]) -> None:
        try:
            self.by_method[label] = run()
        except Exception:  # The run's row tells what it was.
            self.by_method[label] = []
        rounded = lambda norm: float(f"{norm:.4g}") if math.isfinite(norm) else None
        traces = {label: [(nfev, rounded(norm)) for nfev, norm in trace] for label, trace in self.by_method.items()}
        _store.write(self._path, json.dumps({"problem": self.problem, "n": self.n, "traces": traces}).encode())
