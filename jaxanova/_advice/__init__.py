"""Advice that needs the responses. It looks at a small sample of them."""
