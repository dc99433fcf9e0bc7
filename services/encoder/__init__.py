"""The encoder: seals steps and spreads them over the workers."""
