"""What Douglas-Rachford splitting and relaxed ADMM share."""
