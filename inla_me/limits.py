"""Bounds well above real use, so that a mistake is refused before it exhausts memory."""

ROWS = 10_000_000
FACTOR_LEVELS = 200  # of a factor with a coefficient for each level; random effects have no such bound
DESIGN_COLUMNS = 500  # of one level of the model
DESIGN_CELLS = 500_000_000  # rows times columns, likewise
TABLE_BYTES = 2**30  # after decompression
MODEL_FILE_BYTES = 2**20
MODEL_FILE_VALUES = 200_000  # after aliases are expanded
MODEL_FILE_DEPTH = 20
FORMULA_CHARACTERS = 10_000
