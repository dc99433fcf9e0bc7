"""Simulated fleets: true motion, and what the vehicles report."""
