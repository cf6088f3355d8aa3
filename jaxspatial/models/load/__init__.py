"""Experiments on sub-daily load: triple differences, and the methods it is compared with."""
