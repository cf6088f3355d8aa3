"""Sparse products and solves, log-determinants, interpolation tables and CAR draws."""
