"""What the four block ADMMs share."""
