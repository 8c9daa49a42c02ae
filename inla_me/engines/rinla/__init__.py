"""The R-INLA engine: stack the levels, render the R code, run it in a worker, collect the result."""
