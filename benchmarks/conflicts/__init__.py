"""Is the signal a good reason to stop, and are the suggested groups worth training apart?"""
