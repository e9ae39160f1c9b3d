"""Measuring and predicting the error of a step."""
