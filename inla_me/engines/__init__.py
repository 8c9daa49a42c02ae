"""Two ways from one design to one kind of posterior."""
