"""Vehicles that measure ranges, azimuths and their own odometry. README.md describes the method."""
