"""The observer: turns logs, pipes and simulated fleets into observations."""
