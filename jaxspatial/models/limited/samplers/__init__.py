"""The default sampler of the probit and tobit, and its moves."""
