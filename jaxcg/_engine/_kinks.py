"""Noticing a run that crawls along kinks, where every search gains a little and so none stalls. Scalars only.

As the steps on a smooth loss shrink, the change in f over each tends to the mean of its two slopes. Across a kink it
lies anywhere between them, however short the step. Only noise puts it outside them.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._engine._state import Ledger, Watch

# A trial speaks for a kink if its change in f misses the mean by over this part of the difference between the slopes.
_MISFIT = 0.05
# One that speaks against counts this many times.
_AGAINST = 2
_ENOUGH, _MOST = 20, 40
# A run crawls if, in a lap of this many iterations, its gradient makes no progress and f falls by under this part of
# both itself and its fall so far.
_LAP, _CRAWL = 128, 4e-4


def after_trial(kinks: Array, searching: Array, rise: Array, first: Array, last: Array, noise: Array) -> Array:
    """Take in a trial. `first` and `last` are the changes in f that the slopes at its two ends forecast."""
    misfit, turn = jnp.abs(2 * rise - first - last), jnp.abs(last - first)
    vote = jnp.where((misfit > 2 * _MISFIT * turn) & (misfit <= turn), kinks + 1, kinks - _AGAINST)
    return jnp.where(searching & (_MISFIT * turn > noise), jnp.clip(vote, 0, _MOST), kinks)


def after_iteration(ledger: Ledger, finished: Array, f_best: Array) -> tuple[Watch, Array]:
    """Also say whether the run crawls along kinks."""
    watch, due = ledger.watch, finished & (ledger.nit & (_LAP - 1) == 0)
    is_slow = watch.f_lap - f_best <= _CRAWL * jnp.minimum(jnp.abs(f_best), ledger.bearings.f_start - f_best)
    return watch._replace(f_lap=jnp.where(due, f_best, watch.f_lap)), due & is_slow & (watch.kinks >= _ENOUGH)
