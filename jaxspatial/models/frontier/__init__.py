"""Stochastic frontiers with unit effects and spillovers of inefficiency."""
