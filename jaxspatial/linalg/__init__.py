"""Sparse products and solves, small dense factorizations and interpolation tables."""
