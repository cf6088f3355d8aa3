"""Economics from parameter vectors: elasticities, predictions and violations."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxspatial._errors import InputError, as_list, check_choice, check_count, listing, warn
from jaxspatial._memory import check_fits
from jaxspatial.data.cost_covariates import Covariates
from jaxspatial.models.cost.form import Form
from jaxspatial.models.cost.specification import built_in_form
from jaxspatial.models.cost.theory import Theory
from jaxspatial.regularity import checks
from jaxspatial.regularity.conditions import Condition
from jaxspatial.regularity.grids import BOX_GRIDS, make_grid
from jaxspatial.regularity.regions import Cells, Space, as_frame, resolve
from jaxspatial.weights.ids import as_labels

_MOST_CHECKS = 10**10


@dataclass(frozen=True)
class Analysis:
    """A form with its data and region: all that results need beside their parameters."""

    form: Form
    points: pd.DataFrame
    shares: pd.DataFrame
    cost: np.ndarray | None
    cells: Cells | None
    names: tuple[str, ...]
    own: Mapping[str, Condition]
    resolution: int | None
    covariates: Covariates

    @property
    def inputs(self) -> list[str]:
        """Their names, which are their prices' if no shares are known."""
        return list(self.shares) or list(self.form.variables.prices)

    @property
    def observed(self) -> np.ndarray:
        """The data's points with their covariates, as the form takes them."""
        return np.hstack([self.points.to_numpy(), self.covariates.values])

    @property
    def space(self) -> Space:
        return self.form.variables.space(self.points.to_numpy())

    def to_dataset(self) -> xr.Dataset:
        """The data and region, for storing."""
        variables: dict[str, Any] = {
            "points": (("row", "variable"), self.points.to_numpy()),
            "shares": (("row", "input"), self.shares.to_numpy()),
            **self.covariates.arrays(),
        }
        if self.cost is not None:
            variables["cost"] = ("row", self.cost)
        if self.cells is not None:
            variables["region_boxes"] = (("box", "end", "variable"), self.cells.boxes)
            variables["region_segments"] = (("segment", "end", "variable"), self.cells.segments)
            variables["region_points"] = (("point", "variable"), self.cells.points)
        coords = {
            "row": row_ids(self.points.index),
            "input": list(self.shares),
            "variable": list(self.points),
        }
        return xr.Dataset(variables, coords)

    @classmethod
    def from_dataset(cls, data: xr.Dataset, spec: Mapping[str, Any]) -> "Analysis":
        """The reverse, for a built-in form."""
        cells = None
        if "region_points" in data:
            boxes, segments, listed = (
                data[f"region_{part}"].to_numpy() for part in ("boxes", "segments", "points")
            )
            cells = Cells(boxes, segments, listed, spec["everywhere"])
        points, shares = (pd.DataFrame(data[name].to_pandas()) for name in ("points", "shares"))
        cost = data["cost"].to_numpy() if "cost" in data else None
        form, names = built_in_form(spec), tuple(spec["conditions"])
        covariates = Covariates.restore(data, spec.get("covariates"))
        return cls(form, points, shares, cost, cells, names, {}, spec["resolution"], covariates)

    def theory(self, region: Any = None, conditions: Sequence[str] | None = None) -> Theory:
        """Conditions on a region; by default those imposed, where they were imposed."""
        names = [conditions] if isinstance(conditions, str) else conditions
        names = [*self.names, *self.own] if names is None else names
        if not names:
            raise InputError("conditions is empty. Name at least one.")
        for name in names:
            check_choice("A condition of this model", name, [*self.form.available, *self.own])
        cells = self.cells if region is None else resolve(region, self.space)
        cells = cells or resolve("observations", self.space)
        if cells.everywhere and self._before_time_zero(self.points.to_numpy()).any():
            time = self.form.variables.time
            raise InputError(f"region='global' covers times from 0 on. Shift {time!r} to suit.")
        own = {name: self.own[name] for name in names if name in self.own}
        built_in = [name for name in dict.fromkeys(names) if name not in own]
        return Theory(self.form, built_in, own, cells, self.resolution)

    def _before_time_zero(self, points: np.ndarray) -> np.ndarray:
        """Which points the signs of coefficients say nothing about."""
        timed = self.form.variables.time is not None and not self.form.global_needs_shares
        return (points[:, self.points.shape[1] - 1] < 0) & timed

    def outside(self, betas: np.ndarray, points: np.ndarray) -> np.ndarray:
        """At which points regularity was not imposed."""
        if self.cells is None:
            return np.zeros(len(points), dtype=bool)
        if not self.cells.everywhere:
            return ~self.cells.contains(points[:, : self.points.shape[1]])
        if self.form.global_needs_shares:
            return (self.form.derivatives(betas.mean(axis=0)[None], points).shares[0] < 0).any(1)
        return self._before_time_zero(points)

    def _with_covariates(self, points: np.ndarray, frame: pd.DataFrame | None = None) -> np.ndarray:
        """Points with the covariates that a table gives, or else their means."""
        frame = pd.DataFrame(index=range(len(points))) if frame is None else frame
        return np.hstack([points, self.covariates.at(frame)])

    def _row(self, label: Hashable, ids: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(ids == row_ids([label])[0])
        if len(rows) != 1:
            raise InputError(f"at={label!r} labels {len(rows)} rows of the data. Pass one row.")
        return rows

    def places(self, at: Any, with_level: bool) -> tuple[np.ndarray, pd.Index]:
        """Any number of points with their covariates, and their labels.

        Whatever `at` omits is at its mean, and so are the covariates if not `with_level`.
        """
        if at is None:
            return self.observed.mean(axis=0)[None], pd.Index(["mean"])
        if isinstance(at, Hashable | list | pd.Index | np.ndarray):
            labels = [at] if isinstance(at, Hashable) else list(at)
            if not labels or not all(isinstance(label, Hashable) for label in labels):
                raise InputError("A list in `at` must hold labels of the data's index.")
            ids = row_ids(self.points.index)
            rows = np.concatenate([self._row(label, ids) for label in labels])
            return self.observed[rows], self.points.index[rows]
        frame, covariates = as_frame(at), self.covariates
        absent = [name for name in self.points if name not in frame]
        omitted = absent + covariates.omitted(frame) * with_level
        known = {*self.points, *covariates.sources, *covariates.reads, *frame.index.names}
        if omitted and (unknown := [name for name in frame if name not in known]):
            raise InputError(
                f"`at` lacks {listing(omitted)}, and has {listing(unknown)}, which the model does "
                "not know. Correct the names, or leave out the unknown ones to accept the means."
            )
        for name in absent:
            frame[name] = self.points[name].mean()
        points = self.space.read(frame, "`at`")
        return self._with_covariates(points, frame if with_level else None), frame.index

    def _locate(self, at: Any) -> tuple[np.ndarray, np.ndarray]:
        """One point, and the rows of the data that were observed there."""
        observed = self.points.to_numpy()
        if at is None:
            point = observed.mean(axis=0)[None]
        elif isinstance(at, Hashable):
            rows = self._row(at, row_ids(self.points.index))
            return observed[rows], rows
        else:
            point = self.space.read(at, "`at`")
        if len(point) != 1:
            raise InputError(f"at must be one point, not {len(point)}.")
        return point, np.flatnonzero(np.isclose(observed, point, rtol=1e-9, atol=0).all(axis=1))

    def elasticities(self, betas: np.ndarray, at: Any, kind: str, observed: bool) -> np.ndarray:
        """Shape (vector, input, price)."""
        check_choice("kind", kind, ("price", "allen", "morishima"))
        point, rows = self._locate(at)
        # Covariates cancel from elasticities, unless fitted cost is set against observed.
        point = self.observed[rows] if len(rows) == 1 else self._with_covariates(point)
        fitted = self.form.derivatives(betas, point)
        shares, curvature = fitted.shares, fitted.curvature
        if observed:
            if self.shares.empty:
                raise InputError("observed=True needs the inputs' shares or quantities.")
            if len(rows) != 1:
                raise InputError("observed=True needs `at` to be one row of the data.")
            shares = self.shares.to_numpy()[None, rows]
            cost = None if self.cost is None else self.cost[rows]
            curvature = self.form.observed_curvature(fitted, shares, cost)
        price = (curvature / shares[..., :, None])[:, 0]
        if kind == "allen":
            return price / shares[:, :1, :]
        if kind == "morishima":
            return price - np.diagonal(price, axis1=1, axis2=2)[:, None, :]
        return price

    def predict(
        self, betas: np.ndarray, scenarios: Any, kind: str, constrained: bool
    ) -> tuple[np.ndarray, pd.Index]:
        """Shape (vector, scenario, input), and the scenarios' labels."""
        check_choice("kind", kind, ("quantities", "shares"))
        frame = self.points if scenarios is None else as_frame(scenarios)
        points = self.observed
        if scenarios is not None:
            given = frame if kind == "quantities" else None
            points = self._with_covariates(self.space.read(frame, "the scenarios"), given)
            if given is not None and (omitted := self.covariates.omitted(frame)):
                warn(f"The scenarios lack {listing(omitted)}, so those terms are at their means.")
        if constrained and (outside := self.outside(betas, points)).any():
            warn(
                f"Scenarios {listing(frame.index[outside])} lie outside the region on which "
                "regularity was imposed, so their demands may defy theory. Add them to the "
                "region, as with Strings(scenarios)."
            )
        k = len(self.form.variables.prices)
        check_fits(16 * k * len(betas) * len(points), "These predictions", "Use fewer scenarios.")
        step, parts = max(1, 2**21 // (len(points) * max(betas.shape[1], k * k))), []
        for start in range(0, len(betas), step):
            cost, shares, _ = self.form.derivatives(betas[start : start + step], points)
            if kind == "shares":
                parts.append(shares)
            elif cost is None:
                raise InputError("Share equations alone give no quantities. Pass kind='shares'.")
            else:
                parts.append(shares * cost[..., None] / points[:, :k])
        return np.concatenate(parts), frame.index

    def violations(
        self,
        betas: np.ndarray,
        region: Any,
        grid: str,
        resolution: int,
        side: tuple[str, str] | None,
        by: Sequence[str] | None,
    ) -> pd.DataFrame | pd.Series:
        """The share of (vector, point) pairs that violate each condition."""
        check_choice("grid", grid, BOX_GRIDS)
        resolution, space = check_count("resolution", resolution, 2), self.space
        face = (0, 0)
        if grid == "side" or side is not None:
            if grid != "side" or side is None or np.shape(side) != (2,):
                raise InputError(
                    "Give grid='side' together with side=(variable, 'lower' or 'upper')."
                )
            check_choice("The side's variable", side[0], space.names)
            check_choice("The side's end", side[1], ("lower", "upper"))
            face = (space.names.index(side[0]), int(side[1] == "upper"))
        by = as_list(by)
        for name in by:
            check_choice("A variable in `by`", name, space.names)
        # Every condition is reported, imposed or not.
        chosen = (
            self
            if region is not None or not (self.cells and self.cells.everywhere)
            else dataclasses.replace(self, cells=None)
        )
        theory = chosen.theory(region, [*self.form.available, *self.own])
        if theory.cells.everywhere:
            raise InputError("No grid covers region='global'. Pass a Box, or use certify.")
        points = make_grid(theory.cells, grid, resolution, resolution, space.prices, face)
        if points.size * len(betas) > _MOST_CHECKS:
            raise InputError(
                f"{points.size:,} points × {len(betas):,} parameter vectors is over the limit of "
                f"{_MOST_CHECKS:,} checks. Lower resolution, or use certify."
            )
        axes, columns = [space.names.index(name) for name in by], {}
        for name in theory.names:
            tally = pd.DataFrame()
            parts = [part for part in theory.conditions if part.name == name]
            for _, where, failed in checks.violations(parts, betas, points):
                if by:
                    counts = pd.DataFrame({"failed": failed.sum(axis=0), "checked": len(failed)})
                    sums = counts.groupby(list(where[:, axes].T)).sum()
                else:
                    sums = pd.DataFrame({"failed": [failed.sum()], "checked": failed.size})
                tally = sums if tally.empty else tally.add(sums, fill_value=0)
            columns[name] = tally["failed"] / tally["checked"]
        table = pd.DataFrame(columns).rename_axis(columns="condition")
        result = table.rename_axis(index=by) if by else table.iloc[0].rename("share")
        result.attrs["points"] = points.size
        return result


def row_ids(index: Any) -> np.ndarray:
    """Row labels as integers or text, which a stored file can hold."""
    return as_labels(index, "The index of data").to_numpy()
