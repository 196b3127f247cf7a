"""What survives a threshold, and where: for the report, the saved tables and the terminal."""
