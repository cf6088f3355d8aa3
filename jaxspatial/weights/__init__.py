"""Neighbour structures with ids. The public name is `jaxspatial.Weights`."""
