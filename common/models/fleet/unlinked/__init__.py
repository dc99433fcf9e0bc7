"""Vehicles that do not measure each other, filtered and smoothed over many steps in compiled loops.

The loops walk a log's cells: one for each step and vehicle, in order of step. Cell c has the rows
`first[c]` to `first[c + 1]`. What a vehicle carries from cell to cell is its line of `state`.
"""
