"""Mathematics only: Kalman updates, motions and sensors, and projections."""
