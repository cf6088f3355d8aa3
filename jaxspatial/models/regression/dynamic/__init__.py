"""Dynamic spatial panels with fixed effects.

    yₜ = ρWyₜ + τyₜ₋₁ + ηWyₜ₋₁ + Xₜβ + effects + εₜ

ρ, τ and η are `rho_lag`, `rho_time` and `rho_space_time`. Along an eigenvector of W with eigenvalue
ω, the outcome carries over from one period to the next by the root a = (τ + ηω)/(1 − ρω).
"""
