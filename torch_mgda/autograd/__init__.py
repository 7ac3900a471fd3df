"""Which task reaches which parameter; collecting gradients over micro-batches and ranks."""
