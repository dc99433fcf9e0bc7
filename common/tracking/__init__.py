"""What every model's tracker shares: the gate, track management, output, scoring and collision warnings."""
