"""The multivariate normal model: its design arrays, likelihood and posterior."""
