"""What is uncertain: random inputs, bound to the user's Functions and Constants."""
