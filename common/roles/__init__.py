"""What every role's process shares: a core's outline, heartbeats, and signs of life."""
