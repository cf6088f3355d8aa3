"""Regressions whose errors do not split into independent strata.

These are panels with gaps, cross-sections with unknown outcomes, and Baltagi's random effects.
Unit effects and unknown outcomes are integrated out by a sparse factorization (`system`), whose
results are tabulated over φ, τ and κ (`surface`) for the family's own search and samplers.
"""
