"""The outer loop, stopping, statuses and batching, for every solver."""
