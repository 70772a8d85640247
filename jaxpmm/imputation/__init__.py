"""Methods that draw parameters, strategies, and the imputations that they give."""
