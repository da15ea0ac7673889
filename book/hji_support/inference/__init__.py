"""From cleaned covariances to a `Result`, by either route or by the convex program."""
