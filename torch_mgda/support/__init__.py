"""What all layers may use: private PyTorch interfaces, device transfers and optional extras."""
