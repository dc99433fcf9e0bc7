"""The coded gain: workers hold coded slices of a steady Kalman gain. docs/gain.md is the manual."""
