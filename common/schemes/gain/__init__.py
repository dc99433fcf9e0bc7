"""The coded gain: workers hold coded slices of a steady Kalman gain. docs/guides/gain.md is the manual."""
