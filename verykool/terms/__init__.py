"""Likelihoods that need no pixels."""

from verykool.terms.base import Term

TERMS: dict[str, Term] = {}
