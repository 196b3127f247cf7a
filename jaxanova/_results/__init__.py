"""Joins a design to responses and labels the numbers."""
