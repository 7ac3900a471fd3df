"""Does MGDA, with no option set, match a sum whose weights were searched for?"""
