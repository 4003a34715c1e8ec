"""The central path in more digits, on python-flint. Only `price` may be imported before it is needed."""
