"""The random choices that make up one problem."""

import zlib

import numpy as np

from stress import graphs


class Problem:
    """Everything follows from the family and the seed. `facts` records it for the report."""

    def __init__(self, family, seed):
        self.seed, self.facts = seed, {}
        self.rng = np.random.default_rng([zlib.crc32(family.encode()), seed])

    def note(self, name, value):
        self.facts[name] = value
        return value

    def choose(self, name, options, odds=None):
        """One of the options, with chances in proportion to `odds`."""
        p = None if odds is None else np.divide(odds, np.sum(odds))
        return self.note(name, options[self.rng.choice(len(options), p=p)])

    def log_uniform(self, name, low, high):
        return self.note(name, float(np.exp(self.rng.uniform(np.log(low), np.log(high)))))

    def scale(self, name):
        """A unit for a column or for W: 1 for a third of problems, else from 1e-12 to 1e12."""
        if self.rng.random() < 1 / 3:
            return self.note(name, 1.0)
        return self.log_uniform(name, 1e-12, 1e12)

    def signal_to_noise(self):
        """The signal's standard deviation over the noise's."""
        return self.log_uniform("signal_to_noise", 0.1, 1e4)

    def between(self, name, low, high):
        """A value in a range. A third of them lie 0.2% to 5% of the way from one end."""
        if self.rng.random() < 2 / 3:
            return self.note(name, self.rng.uniform(low, high))
        gap = (high - low) * np.exp(self.rng.uniform(np.log(0.002), np.log(0.05)))
        return self.note(name, low + gap if self.rng.random() < 0.5 else high - gap)

    def graph(self, n, kinds=tuple(graphs.KINDS), symmetric=False):
        """A sparse matrix of ones and zeros, of one of these kinds."""
        return graphs.draw(self.rng, self.choose("graph", kinds), self.note("n", n), symmetric)
