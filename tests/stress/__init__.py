"""Seeded random problems, each answered by the library and by a slow dense oracle."""
