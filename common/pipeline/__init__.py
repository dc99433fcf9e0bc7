"""The three stages that run a scheme, shared by the services and the simulator."""
