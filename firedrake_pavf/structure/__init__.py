"""Checking the user's forms, and finding out what they allow."""
