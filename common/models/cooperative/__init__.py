"""Vehicles that measure ranges, azimuths and their own odometry. docs/sensors.md describes the method."""
