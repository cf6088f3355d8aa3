"""The plot of a benchmark report."""

from typing import Any

import numpy as np
import pandas as pd

from jaxspatial.plots.canvas import literal, one_panel


def chart(table: pd.DataFrame) -> Any:
    """A dot for each method's speed on a log scale, grouped by model and size."""
    groups = table.groupby(["model", "size"], dropna=False, sort=False)
    figure, ax = one_panel(None, (7.5, 1.1 + 0.27 * (len(table) + 1.3 * groups.ngroups)))
    colours = {method: f"C{k % 10}" for k, method in enumerate(table["method"].unique())}
    first, later = table["first_call_ess_per_s"], table["later_call_ess_per_s"]
    call = "later" if later.any() and later[first.notna()].notna().all() else "first"
    # A peer in an early report has phases, but no time for its whole call.
    phases = table[["setup_s", "compile_s", "warmup_s", "sampling_s"]].sum(axis=1)
    speeds = table[["ess_bulk", "ess_tail"]].min(axis=1) / table[f"{call}_call_s"].fillna(phases)
    known = speeds[speeds > 0]
    ax.set_xscale("log")
    ax.set_xlim((known.min() / 3, known.max() * 12) if len(known) else (1, 10))
    ticks, labels, y = [], [], 0.0
    for (model, size), rows in groups:
        heading = literal(model) if pd.isna(size) else f"{literal(model)}, N = {size:,}"
        ax.text(0.01, y, heading, transform=ax.get_yaxis_transform(), weight="bold", va="center")
        for index, row in rows.iterrows():
            y += 1
            ticks.append(y)
            labels.append(literal(row["method"]))
            speed, colour = speeds[index], colours[row["method"]]
            if np.isnan(speed):
                ax.text(0.01, y, "no result", transform=ax.get_yaxis_transform(), va="center")
                continue
            ax.hlines(y, ax.get_xlim()[0], speed, color="0.85", linewidth=1)
            ax.plot(
                speed, y, "o", color=colour, markerfacecolor="white" if row["flags"] else colour
            )
            text = f"{speed:,.0f}" if speed >= 100 else f"{speed:.3g}"
            text += " (not converged)" * (not row["converged"]) + " (disagrees)" * row["disagrees"]
            ax.annotate(text, (speed, y), (7, 0), textcoords="offset points", va="center", size=9)
        y += 1.3
    ax.set_yticks(ticks, labels)
    ax.set_ylim(y - 0.6, -0.7)
    ax.set_xlabel(f"Effective draws per second of a whole {call} call (worst parameter)")
    ax.spines[["top", "right"]].set_visible(False)
    return figure
