"""The samplers of this family, and their parts."""
