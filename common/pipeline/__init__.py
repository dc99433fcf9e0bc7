"""Rows' preparation, what a scheme is, and the stages that run one in the services and the simulator."""
