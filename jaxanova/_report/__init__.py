"""The pictures and the HTML report."""
