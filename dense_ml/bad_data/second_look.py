"""What the conditional test needs for a second, stricter look at a frame that is known to hold bad data.

The test's own threshold keeps false alarms rare, so a few unusual hours among the clean frames can raise it many times
over. It then shows that a frame is spoilt, but lets through most errors in phasors that few others check. Those fit the
wide prior better than the ordinary one, and so pass for an event.
"""

from dataclasses import dataclass

from scipy.special import bdtr

from dense_ml.arrays import Array


@dataclass(frozen=True)
class SecondLook:
    """A lower threshold, and a binomial test that keeps real events from being rejected phasor by phasor under it.

    A rejection under the ordinary prior is confirmed if the wide prior rejects that phasor too. Bad data falls on any
    phasor, so a steady share of its rejections is confirmed. An event obeys the network, so hardly any of its are.
    """

    threshold: float
    event_threshold: float  # the statistic, under the wide prior, that hardly any event without bad data passes
    confirmed_share: float  # of the rejections that gross errors cause
    significance: float  # the chance that bad data alone fails the binomial test

    def could_be_bad_data(self, rejected: Array, rejected_by_wide: Array) -> Array:
        """Return, by frame, whether enough rejections are confirmed for bad data to explain them all.

        Args:
            rejected: (frames, phasors), true where the ordinary prior rejects a phasor.
            rejected_by_wide: The same for the wide prior.
        """
        confirmed = rejected & rejected_by_wide
        # p = P(K ≤ confirmed), where K ~ Binomial(rejected, confirmed share)
        p_value = bdtr(confirmed.sum(axis=1), rejected.sum(axis=1), self.confirmed_share)
        return p_value > self.significance
