"""The evidence on cells of depth as an array, and the way back from a user's own prior on them to a result."""
