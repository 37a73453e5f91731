"""These are checks of learning quality that take too long for the test suite."""
