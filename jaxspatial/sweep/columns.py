"""The columns of the result tables that follow the design and its grid's axes."""

SUMMARY = [
    "estimator",
    "parameter",
    "measure",
    "value",
    "mc_error",
    "used",
    "unconverged",
    "failed",
]
NUMBERS = ["truth", "estimate", "lower", "upper"]
REPLICATIONS = ["estimator", "replication", "parameter", *NUMBERS, "status", "message", "warnings"]
TAKEN = {"design", *SUMMARY, *REPLICATIONS}  # names that no axis may have
