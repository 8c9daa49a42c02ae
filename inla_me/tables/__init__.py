"""Users' tables, however they were saved, as typed columns."""
