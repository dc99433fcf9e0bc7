"""A radar at the origin: `codedtrack track radar.csv --model radar:MODEL`."""

import numpy as np

import codedtrack


class Radar(codedtrack.Sensor):
    columns = ("range", "bearing")
    reads = ("x", "y")
    angles = ("bearing",)

    def expected(self, x):
        east, north = x.T
        return np.column_stack([np.hypot(east, north), np.arctan2(north, east)])

    def noise(self, x):
        return [5.0**2, 0.01**2]


motion = codedtrack.ConstantVelocity(sigma_accel=0.5)
MODEL = codedtrack.Composed(motion, [Radar()], x0=[-900, 100, 0, 0], P0=[1e4, 1e4, 400, 400])
