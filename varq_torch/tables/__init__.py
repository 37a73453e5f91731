"""Reading CSV files as people save them, for models and for logs."""
