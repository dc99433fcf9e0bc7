"""Linear models: read from a file, dense or sparse, with or without controls."""
