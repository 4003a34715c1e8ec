"""The paper's Experiments I and II, on Mittelmann's instances or on built-in families."""
