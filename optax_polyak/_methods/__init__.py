"""The paper's four methods, each in the file of its name, and what they share."""
