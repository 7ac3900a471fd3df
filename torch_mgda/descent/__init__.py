"""From the gradients' inner products and the losses to a weight for each task, and the report."""
