"""The multivariate normal model: formulas, design arrays, likelihood and posterior."""
