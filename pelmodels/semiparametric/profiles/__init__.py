"""The profile likelihoods of the built-in models, and their nuisance functions; arrays only."""
