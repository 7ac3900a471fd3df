"""Runs the backward passes and keeps their results. Each way of running them has a file."""
