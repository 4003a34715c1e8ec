"""The front door: which method runs, in which phases, and how it is differentiated."""
