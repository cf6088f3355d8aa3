"""What a result says of its weights."""

from jaxspatial._errors import warn
from jaxspatial.spatial.filters import SpatialFilter, make_filter
from jaxspatial.weights.core import Weights


def noted_filter(
    weights: Weights, standardize: bool, notes: list[str], solver: str = "auto"
) -> SpatialFilter:
    """The filter of some weights. It adds to `notes`, and warns of self-links."""
    spatial = make_filter(weights, standardize, solver)
    notes.append(
        f"Weights are {'row-standardised' if standardize else 'used as given'}; "
        f"{weights.n:,} units; islands: {len(weights.islands):,}."
    )
    if spatial.matrix.diagonal().any():
        notes.append("The weights have self-links, so a unit is its own neighbour.")
        warn(f"{notes[-1]} weights.without_self_links() removes them.")
    return spatial
