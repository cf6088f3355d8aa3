"""Instrumental-variable regression with intrinsic CAR effects."""
