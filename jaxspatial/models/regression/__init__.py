"""Spatial lag and error models, with district effects."""
