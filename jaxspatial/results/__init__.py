"""`Posterior` and `Fit`, with their summaries, storage and display."""
