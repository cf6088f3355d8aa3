"""Links as a file lists them, collected with their line numbers and turned into a matrix."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from jaxspatial._errors import InputError
from jaxspatial.weights.builders import from_links
from jaxspatial.weights.ids import from_text, locate


@dataclass
class LinkList:
    """What a reader has found so far. `units` maps each declared id to its line."""

    path: Path
    keyed: bool = False  # whether the file says which column its ids come from
    units: dict[str, int] = field(default_factory=dict)
    sources: list[str] = field(default_factory=list)
    targets: list[str] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def error(self, line: int, problem: str) -> InputError:
        """An error that names the file and the line."""
        return InputError(f"{self.path}, line {line}: {problem}")

    def number(self, text: str, line: int) -> float:
        """A finite weight, written with a decimal point or a decimal comma."""
        try:
            value = float(text.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(line, f"the weight {text!r} is not a finite number.")
        return value

    def add(self, source: str, target: str, value: float, line: int) -> None:
        """Record one directed link."""
        self.sources.append(source)
        self.targets.append(target)
        self.values.append(value)
        self.lines.append(line)

    def declare_targets(self) -> None:
        """Count as units those that are only ever pointed at."""
        for target, line in zip(self.targets, self.lines, strict=True):
            self.units.setdefault(target, line)

    def assemble(self, ids: pd.Index | None) -> tuple[sparse.csr_array, pd.Index]:
        """The matrix over the declared units, or over `ids` if they are given."""
        tokens = list(self.units)
        declared = pd.Index(tokens, dtype=object)
        rows = declared.get_indexer(pd.Index(self.sources, dtype=object))
        cols = locate(pd.Index(self.targets, dtype=object), declared)
        for k in np.flatnonzero(cols < 0)[:1]:
            raise self.error(
                self.lines[k], f"the neighbour {self.targets[k]!r} has no record of its own."
            )
        if ids is None:
            ids = from_text(tokens)
        else:
            positions = locate(from_text(tokens), ids)
            for k in np.flatnonzero(positions < 0)[:1]:
                raise self.error(self.units[tokens[k]], f"the id {tokens[k]!r} is not in `ids`.")
            rows, cols = positions[rows], positions[cols]
        for k in np.flatnonzero(pd.Index(rows * len(ids) + cols).duplicated())[:1]:
            raise self.error(
                self.lines[k],
                f"the link from {self.sources[k]!r} to {self.targets[k]!r} is listed twice.",
            )
        return from_links(rows, cols, self.values, len(ids)), ids
