"""What is minimized, with no algorithm: the data term and the penalty term."""
