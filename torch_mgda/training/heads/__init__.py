"""For rules that give the heads other weights than the shared parameters, as MGDA does."""
