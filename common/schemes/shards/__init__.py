"""How `replication` spreads a fleet over streams. README.md explains it."""
