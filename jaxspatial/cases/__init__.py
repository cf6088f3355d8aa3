"""What a family's `cases.py` tells the harness, sweeps, calibration and the tests."""
