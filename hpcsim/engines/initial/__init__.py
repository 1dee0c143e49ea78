"""The habitat and the initial state, which are functions of the seed and the site."""
