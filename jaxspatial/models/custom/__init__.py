"""A user's own log-density or NumPyro model, run like a built-in one."""
