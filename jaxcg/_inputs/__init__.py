"""What the user hands over, made regular: start, bounds, args, lanes, and the traced loss and formulas."""
