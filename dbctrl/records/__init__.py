"""Reading measured records, one format a file."""
