"""The posterior of a lag model with endogenous regressors."""
