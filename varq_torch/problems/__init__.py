"""What is to be solved: a known model or a real environment, with a discount and a horizon."""
