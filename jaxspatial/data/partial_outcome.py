"""An outcome that some rows lack."""

import numpy as np
import pandas as pd

from jaxspatial._errors import InputError, listing
from jaxspatial.data.align import Layout
from jaxspatial.data.columns import check_finite
from jaxspatial.data.terms import Terms


def read_partial_outcome(terms: Terms, whole: Layout, layout: Layout) -> pd.DataFrame:
    """The outcome on the rows of `layout`, with NaN where a column that it reads has no value.

    `terms` holds the outcome alone, and `whole` lays out every row of its table. A transform such
    as `scale(y)` learns from the known outcomes.
    """
    lacking = terms.look_across(
        lambda: whole.timeline(terms.data), lambda: whole.index[np.argsort(whole.rows)]
    )
    known = ~terms.incomplete(lacking)[layout.rows]
    if not known.any():
        raise InputError(f"No row has an outcome: each lacks a value in {listing(terms.used)}.")
    rows, labels = layout.rows[known], layout.index[known]
    terms.fit(terms.clean(rows, labels, lacking), rows, labels)
    outcome = terms.columns("outcome")
    check_finite(outcome, labels, "The outcome", "Check for logs of zero and the like.")
    return outcome.set_axis(np.flatnonzero(known)).reindex(range(len(known)))
