"""Maths, models, schemes and messages. Imports nothing else of ours."""
