"""The published methods that the paper compares with."""
