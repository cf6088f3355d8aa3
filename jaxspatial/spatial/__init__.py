"""What lag and CAR families share: filters, log-determinants, multipliers and panels."""
