"""Do `limits` and `primary` give what a search over fixed weights gives?"""
