"""A log tracked as a whole, in this process: with no messages, and with output by columns.

`driver` runs the model's own `BatchEstimator`. Only a fleet with links needs one from here, for its shards.
"""
