"""The dashboard: a subscriber that shows a running cluster."""
