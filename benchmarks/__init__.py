"""Measurements of speed, memory and accuracy. `python -m benchmarks.run` is the way in."""
