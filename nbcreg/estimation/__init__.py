"""One fit on given columns: likelihoods, links, absorbed effects and their bias. Internal."""
