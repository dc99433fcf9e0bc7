"""Compiling loops to machine code, keeping it, and loading it."""
