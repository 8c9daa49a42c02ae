data: table.csv
formula: y ~ g
