"""`varq ablate`: IQN against VaR-Q, and each difference between them."""
