"""What a model is and can offer, models of plain functions, and hierarchies."""
