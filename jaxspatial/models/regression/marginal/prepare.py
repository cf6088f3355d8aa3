"""The rows of a panel with gaps, and the checks that they identify the model."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxspatial._errors import InputError, check_choice, listing
from jaxspatial.data.align import Layout
from jaxspatial.data.design import Design
from jaxspatial.data.rank import check_full_rank
from jaxspatial.models.regression import prepare
from jaxspatial.models.regression.prepare import Problem
from jaxspatial.results.packing import Packer, Unpacker
from jaxspatial.spatial.filters import SpatialFilter
from jaxspatial.spatial.panel_structure import Structure

_CHOICES = (
    "Say what a gap means. gaps='absent': the unit did not exist then, so W loses it for that "
    "period. gaps='unknown': it existed and spilled over, and its row has all but the outcome."
)


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """A column of ones and zeros for each code."""
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


@dataclass(frozen=True)
class Unbalanced(Structure):
    """Rows of a panel with gaps, on which W is one matrix with a block for each period."""

    times: np.ndarray = field(kw_only=True)  # each row's period

    @property
    def copies(self) -> int:
        return 1

    @property
    def dof(self) -> int:
        return len(self.units) - len(self.counts) * self.is_fixed - self.time_contrasts.shape[1]

    @cached_property
    def time_contrasts(self) -> sparse.csr_array:
        """The columns of any time effects, which sum to zero over the periods."""
        periods = indicators(self.times)
        return periods[:, 1:] - periods[:, :-1] if self.is_two_way else periods[:, :0]

    def across(self, operator: Callable[..., np.ndarray], columns: np.ndarray) -> np.ndarray:
        return operator(columns)

    def without_time_effects(self, deviations: np.ndarray) -> np.ndarray:
        if not self.is_two_way:
            return deviations
        contrasts = self.time_contrasts.toarray()
        basis = np.linalg.qr(contrasts - self.means(contrasts)[self.units])[0]
        return deviations - basis @ (basis.T @ deviations)


@dataclass(frozen=True)
class Panel:
    """A problem whose unknown outcomes hold placeholders. A cross-section has one period.

    Attributes:
        times: Each row's period.
        observed: Whether each row's outcome is known.
        filters_effects: Whether the error filter acts on the effects as well as on ε.
        maps: The two W among all the units, or None for each that the model lacks.
    """

    problem: Problem
    times: np.ndarray
    observed: np.ndarray
    filters_effects: bool
    maps: tuple[Any, Any]

    @classmethod
    def from_parts(cls, parts: dict[str, Any]) -> "Panel":
        """From the fields that a file holds."""
        rows = parts["problem"]["structure"]
        structure = (Unbalanced if "times" in rows else Structure)(**rows)
        problem = Problem(**parts["problem"] | {"structure": structure})
        return cls(**parts | {"problem": problem})

    def to_dataset(self) -> xr.Dataset:
        """For a posterior's constants."""
        packer = Packer()
        text = json.dumps(packer.pack(self, "panel")).encode()
        return xr.Dataset(packer.variables | {"panel": ("panel_byte", np.frombuffer(text, "u1"))})

    @classmethod
    def from_dataset(cls, data: xr.Dataset) -> "Panel":
        """The reverse of `to_dataset`."""
        return cls.from_parts(Unpacker(data).unpack(json.loads(data["panel"].to_numpy().tobytes())))

    @property
    def has_absent_units(self) -> bool:
        return isinstance(self.problem.structure, Unbalanced)

    @property
    def needs_adjustment(self) -> bool:
        """Whether no transformation removes the fixed effects at every φ."""
        return self.has_absent_units and self.problem.has_lag and self.problem.structure.is_fixed

    def _structure(self, rows: Any) -> Unbalanced:
        whole = self.problem.structure
        return Unbalanced(whole.units[rows], whole.effects, times=self.times[rows])

    @cached_property
    def known(self) -> Unbalanced:
        """The structure of the rows that have an outcome."""
        return self._structure(self.observed)

    @property
    def outcome(self) -> pd.Series:
        """The known outcomes."""
        return pd.Series(self.problem.outcome, self.problem.index)[self.observed]

    def effect_columns(self) -> sparse.csr_array:
        """The columns of the unit effects, and then of the time effects."""
        rows = self._structure(slice(None))
        units = indicators(rows.units)[:, : len(rows.counts) * rows.has_effects]
        return sparse.hstack([units, rows.time_contrasts], format="csr")

    def on_rows(self, spatial: SpatialFilter | None) -> sparse.csr_array:
        """A filter's W as a matrix on all the rows, or zeros for none."""
        if spatial is None:
            return sparse.csr_array((len(self.times),) * 2)
        return _by_period(spatial.matrix, len(self.times) // spatial.n)

    def with_outcome(self, outcome: np.ndarray) -> "Panel":
        """The same panel with other placeholders."""
        return replace(self, problem=replace(self.problem, outcome=outcome))


def _by_period(matrix: sparse.csr_array, periods: int) -> sparse.csr_array:
    return sparse.csr_array(sparse.kron(matrix, sparse.eye_array(periods), format="csr"))


def among_rows(
    matrix: sparse.csr_array, units: np.ndarray, times: np.ndarray, standardize: bool
) -> tuple[sparse.csr_array, np.ndarray]:
    """Each period's W among the units that it has, as one matrix; and its rows' sums before."""
    cells = units * (times.max() + 1) + times
    matrix = _by_period(matrix, times.max() + 1)[cells][:, cells]
    sums = matrix.sum(axis=1)
    if standardize:
        matrix = sparse.csr_array(sparse.diags_array(1 / np.where(sums == 0, 1, sums)) @ matrix)
    matrix.sort_indices()
    return matrix, sums


def _without_absent(spatial: SpatialFilter, rows: Unbalanced, standardize: bool) -> SpatialFilter:
    matrix, sums = among_rows(spatial.matrix, rows.units, rows.times, standardize)
    if matrix.count_nonzero() == 0:
        raise InputError("No two neighbours are present in the same period, so W has no links.")
    before = spatial._row_sums
    return SpatialFilter(matrix, None if before is None else sums * before[rows.units])


def check_options(gaps: str | None, error_structure: str) -> None:
    """Refuse values that mean nothing."""
    check_choice("gaps", gaps, (None, "absent", "unknown"))
    check_choice("error_structure", error_structure, ("kkp", "baltagi"))


def is_needed(
    design: Design,
    effects: str | None,
    is_spatial: bool,
    error: bool,
    gaps: str | None,
    error_structure: str,
) -> bool:
    """Whether the model is beyond the balanced formulas, after checking that the options apply."""
    layout, is_panel = design.layout, design.layout.time is not None
    if error_structure == "baltagi" and not (error and effects == "random" and is_panel):
        raise InputError(
            "error_structure='baltagi' needs a panel with error=True and effects='random'. "
            "Without them, leave it out."
        )
    if gaps == "absent" and not is_panel:
        raise InputError(
            "gaps='absent' needs time=. To lose units from a cross-section, use missing='drop' or "
            "weights.subset(ids)."
        )
    if gaps == "unknown" and layout.members is not None:
        raise InputError(
            "gaps='unknown' takes a cross-section or a panel. For nested rows, use missing='drop'."
        )
    if gaps == "unknown":
        advice = "Add their rows with the regressors and no outcome, or use gaps='absent'."
        layout.check_balanced("gaps='unknown' uses every unit's regressors, so it", advice)
    has_gaps = bool(design.outcome.isna().to_numpy().any())
    if (is_spatial or effects == "two_way") and is_panel and not layout.is_balanced:
        if gaps is None:
            layout.check_balanced("Without gaps=, a spatial or two-way model", _CHOICES)
        has_gaps = True
    return has_gaps or error_structure == "baltagi"


def check_plain(panel: Panel | None, what: str) -> None:
    """Refuse a model that has a panel. `what` names the method or option that cannot take it."""
    if panel is not None:
        raise InputError(
            f"{what} needs a model with no gaps, and with the default error_structure. With "
            "either there are fit('ml') and sample(), for normal errors and exogenous regressors."
        )


def _check_effects(known: Unbalanced, layout: Layout) -> None:
    """Refuse effects that the known outcomes cannot tell apart."""
    if known.has_effects and not known.counts.max() > 1:
        raise InputError(f"effects={known.effects!r} needs units with several known outcomes.")
    if not known.is_fixed:
        return
    if len(unseen := layout.ids.delete(np.unique(known.units))):
        raise InputError(
            f"Fixed effects need a known outcome for every unit, and {listing(unseen)} have none. "
            "Use effects='random', or leave those units out."
        )
    if not known.is_two_way:
        return
    assert layout.times is not None
    if len(unseen := layout.times.delete(np.unique(known.times))):
        raise InputError(
            f"Time effects need a known outcome in every period, and {listing(unseen)} have none. "
            "Use effects='fixed', or leave those periods out."
        )
    shared = indicators(known.times).T @ indicators(known.units)
    groups = connected_components(shared @ shared.T, directed=False)[1]
    if groups.any():
        raise InputError(
            f"The periods {listing(layout.times[groups == 0])} share no unit with the others, so "
            "unit and time effects cannot be told apart. Use effects='fixed', or fit them apart."
        )


def build_panel(
    design: Design,
    effects: str | None,
    spatial: SpatialFilter | None,
    has_lag: bool,
    error: SpatialFilter | None,
    durbin: bool | Sequence[str],
    time_dummies: bool,
    row_weights: np.ndarray | None,
    gaps: str | None,
    error_structure: str,
    standardize: bool,
) -> Panel:
    """The arguments of `build_problem`, and the model's own options."""
    absent, baltagi = gaps == "absent", error_structure == "baltagi"
    layout, observed = design.layout, design.outcome.notna().to_numpy()[:, 0]
    times = np.zeros(len(observed), dtype=int) if layout.periods is None else layout.periods
    _check_effects(Unbalanced(layout.units[observed], effects, times=times[observed]), layout)
    structure, maps = None, (spatial and spatial.matrix, error and error.matrix)
    if absent:
        structure = Unbalanced(layout.units, "fixed" if time_dummies else effects, times=times)
        stacked = {f: _without_absent(f, structure, standardize) for f in {spatial, error} if f}
        spatial, error = (f and stacked[f] for f in (spatial, error))
    design = replace(design, outcome=design.outcome.fillna(design.outcome.mean()))
    terms = spatial, has_lag, error, durbin, time_dummies, row_weights
    problem = prepare.build_problem(design, effects, *terms, structure=structure)
    outside = baltagi or (absent and problem.structure.is_fixed)
    panel = Panel(problem, times, observed, not outside, maps)
    if problem.endogenous or row_weights is not None:
        check_plain(panel, "An instrumented term" if problem.endogenous else "row_weights")
    if not observed.all():
        _check_known_rows(panel, design.outcome)
    return panel


def _check_known_rows(panel: Panel, outcome: pd.DataFrame) -> None:
    """Refuse terms that only the rows without an outcome tell apart."""
    problem = panel.problem
    if panel.known.dof < problem.regressors.shape[1] + len(problem.scalars) + 1:
        raise InputError(
            f"Too few known outcomes: {panel.observed.sum():,} for {problem.regressors.shape[1]} "
            "terms and any fixed effects."
        )
    columns = problem.regressors[panel.observed], outcome[panel.observed]
    if panel.known.is_fixed:
        prepare._without_fixed_effects(*columns, panel.known)
    else:
        check_full_rank(pd.concat(columns, axis=1), "That is in the rows with a known outcome.")


def notes(panel: Panel) -> list[str]:
    """Which conventions the model follows."""
    problem, said = panel.problem, []
    index, structure = problem.index, problem.structure
    if panel.has_absent_units:
        cells = len(structure.counts) * (panel.times.max() + 1)
        said.append(
            f"Units are absent in {cells - len(index):,} of {cells:,} (unit, time) pairs, and each "
            "period's W has only those present."
        )
        if (spatial := problem.spatial or problem.error) is not None:
            alone = np.count_nonzero(np.diff(spatial.matrix.indptr) == 0)
            said[-1] += f" Rows with no neighbour: {alone:,}."
    if not panel.observed.all():
        unknown = index[~panel.observed]
        said.append(f"{len(unknown):,} unknown outcomes are integrated out: {listing(unknown)}.")
    if structure.is_fixed:
        said.append(
            f"Fixed effects leave {panel.known.dof:,} independent rows, which sigma2 and the "
            "likelihood count."
        )
    if panel.needs_adjustment:
        said.append("The likelihood is adjusted so that the fixed effects do not bias rho_lag.")
    if problem.time_effects:
        said.append("The rows of W have different sums, so time effects are estimated as dummies.")
    if problem.error is not None and structure.has_effects:
        said.append(
            "The error filter acts on the unit effects too (Kapoor, Kelejian and Prucha)."
            if panel.filters_effects
            else "The error filter leaves the unit effects alone (Baltagi)."
        )
    return said
