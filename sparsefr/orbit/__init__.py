"""The orbit, and what is done along it whatever is being estimated."""
