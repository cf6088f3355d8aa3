"""One folder for each model family. No family imports another."""
