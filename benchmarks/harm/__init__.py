"""Small, eventful runs from a seeded generator: does `balanced` ever do worse than the sum?"""
