"""Mathematics only: Kalman updates, motions and sensors, projections and collisions."""
