"""Experiments in virtual time, on the stages and the scheme code that the services run."""
