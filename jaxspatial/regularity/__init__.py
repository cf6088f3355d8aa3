"""Shape conditions on regions: grids, checks, certificates and constrained optimisation."""
