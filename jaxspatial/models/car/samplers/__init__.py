"""The default sampler: its change of variables, its step and its tuning."""
