"""The result types: they label the numbers, and answer follow-up questions."""
