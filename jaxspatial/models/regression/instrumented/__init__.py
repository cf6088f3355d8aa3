"""Least squares, spatial 2SLS and GMM, with covariances that do not assume equal variances."""
