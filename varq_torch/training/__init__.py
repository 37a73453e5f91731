"""From a batch to the weights, again and again."""
