"""Readers turn users' data into rows, and writers store or forward estimates."""
