"""Models in CSV files, as people save them: bytes to text, to columns, to numbers and ids, to a model."""
