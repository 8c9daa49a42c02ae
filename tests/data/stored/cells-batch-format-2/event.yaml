data: table.csv
formula: box ~ x
family: binomial
