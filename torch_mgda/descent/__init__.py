"""From the Gram matrix to weights: methods, scalings, rescaling and the report."""
