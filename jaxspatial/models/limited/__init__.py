"""Spatial probit and tobit: a spatial regression whose outcome is seen only in part."""
