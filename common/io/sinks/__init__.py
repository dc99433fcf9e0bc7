"""Where a live run's estimates are kept: files that outlive their writer. See docs/guides/history.md.

`writers` knows the formats. A sink adds to what is there already, and `Archive` feeds each from a thread.
"""
