"""One package per role. No service imports another."""
