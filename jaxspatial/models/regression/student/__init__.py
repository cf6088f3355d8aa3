"""The posterior under Student-t errors."""
