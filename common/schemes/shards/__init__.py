"""How `replication` spreads a fleet over streams. docs/scaling.md explains it."""
