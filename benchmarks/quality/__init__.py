"""How well does each way of weighting the losses train, beside one network for each task?"""
