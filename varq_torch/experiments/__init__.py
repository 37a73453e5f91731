"""This package holds the studies that are made of many runs or policies, and writes their reports."""
