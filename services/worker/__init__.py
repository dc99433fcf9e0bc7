"""The worker: computes its share of each step."""
