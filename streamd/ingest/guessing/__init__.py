"""Works out from examples what the fields of a message, or the columns of a table, are for."""
