data: table.csv
formula: y ~ x
