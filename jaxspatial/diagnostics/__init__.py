"""Convergence diagnostics and residual tests."""
