"""Counts, proportions and measurements with CAR effects."""
