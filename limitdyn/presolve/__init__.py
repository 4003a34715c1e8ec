"""Exact changes of a problem before a method runs, each with its way back."""
