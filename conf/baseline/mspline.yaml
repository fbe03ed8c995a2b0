name: mspline
knots: null  # 0, half of scenario.end and scenario.end: 0, 9, 18 in the paper
