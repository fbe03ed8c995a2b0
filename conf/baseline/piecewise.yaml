name: piecewise
knots: null  # as for mspline. Both ends count, so 2 knots give a constant intensity
