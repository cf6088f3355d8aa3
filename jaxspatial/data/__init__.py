"""Formula, table and weights to checked, aligned arrays. Only this layer validates tables."""
