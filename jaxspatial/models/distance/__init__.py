"""Spatial lag panels, fitted period by period and pooled by minimum distance."""
