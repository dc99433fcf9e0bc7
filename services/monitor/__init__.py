"""The monitor: decodes one estimate per step and publishes it."""
