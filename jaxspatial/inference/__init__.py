"""Running chains, and the results they give."""
