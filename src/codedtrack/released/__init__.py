"""Keeps the module paths and names of f1ddf6a and 0cba988 working. tests/released checks each one.

`paths` forwards what has moved. The other modules are thin adapters for names that a merge left with no use.
Nothing else in the package imports them, and nothing is added here for a name that was never released.
"""
