"""One module for each family of problems.

A module has `COUNT`, its problems in a full run, and `check(problem)`, which raises
`checks.Wrong` at a wrong answer. It calls only the public API, and its oracle calls none of it.
"""
