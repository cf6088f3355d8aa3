"""Tables from polars, Arrow and their like, as pandas holds them."""

from typing import Any

import pandas as pd

from jaxspatial._optional import require


def as_pandas(table: Any) -> Any:
    """Another library's table as a DataFrame. Anything else comes back as it is."""
    if isinstance(table, pd.DataFrame | pd.Series):
        return table
    library = type(table).__module__.partition(".")[0]
    if library == "polars" and hasattr(table, "collect_schema"):
        table = table.lazy().collect()
        try:
            frame = table.to_pandas()
        except ModuleNotFoundError:  # polars converts through pyarrow, but does not require it
            return pd.DataFrame(table.to_dict(as_series=False))
    elif hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"):
        table = require("pyarrow", "geo").table(table)
        frame = table.to_pandas(date_as_object=False)
        if table.schema.pandas_metadata:
            return frame
    else:
        return table
    # These libraries list unordered categories as they meet them, which depends on row order.
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and not kind.ordered and frame.columns.is_unique:
            frame[name] = frame[name].cat.reorder_categories(kind.categories.sort_values())
    return frame
