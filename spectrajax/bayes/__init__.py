"""Posteriors of peaks: a NumPyro model, and four methods on the same likelihood and priors."""

from spectrajax.bayes._methods import gibbs, laplace, nuts, svi
from spectrajax.bayes._numpyro import model

__all__ = ["gibbs", "laplace", "model", "nuts", "svi"]
