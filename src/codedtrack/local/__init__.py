"""Clusters on this machine: as real processes, as the demo, or joined by function calls."""
