"""The linear estimator's errors as PMUs are added, without fitting it again.

Each column of a survey is kept as its residual against the PMUs so far, over the training frames and one further
sample for each measured part, which stands for its noise. Dot products of residuals are then conditional covariances,
and adding a PMU is one step of Gram-Schmidt. The held-out frames' residuals follow along.
"""

import numpy as np
from scipy import linalg

from dense_ml.arrays import Array, blocks, rectangular
from dense_ml.models.linear import TURN_RAD
from dense_ml.models.metrics import Errors
from dense_ml.siting.candidate_pmus import CandidatePmus

VALIDATION, TEST = 0, 1


class Residuals:
    def __init__(self, survey: CandidatePmus, room: int) -> None:
        """`room` is for the parts of the PMUs that will be added."""
        self._survey, count, mean = survey, survey.state_count, survey.train.mean(axis=0)
        self._measured = measured = slice(count, survey.columns[survey.present[-1]].stop)
        # As in the linear estimator, one sample is a common turn.
        turn = TURN_RAD * np.r_[np.repeat([0, 1], count // 2), rectangular(1j * mean[count:].view(complex))]

        def samples(columns: slice) -> Array:
            return np.vstack([(survey.train[:, columns] - mean[columns]) / np.sqrt(len(survey.train)), turn[columns]])

        known, root = samples(measured), survey.noise_root(measured)
        self._precision = linalg.inv(known.T @ known + root @ root.T)
        readings = [table[:, measured] - mean[measured] for table in (survey.validation, survey.test)]
        self._used = len(known) + len(root)
        self._samples = np.zeros((len(mean), self._used + room), np.float32)
        self._held_out = [np.empty((len(mean), len(each)), np.float32) for each in readings]
        weights, gains = self._precision @ known.T, []
        for columns in blocks(self._samples):
            own = samples(columns)
            gain = weights @ own
            self._samples[columns, : self._used] = np.vstack([own - known @ gain, -_times_root(root, gain)]).T
            for kept, table, each in zip(self._held_out, (survey.validation, survey.test), readings, strict=True):
                kept[columns] = (table[:, columns] - mean[columns] - each @ gain).T
            gains += [gain] * (columns.start < count)
        self._gain, self._pulls = np.hstack(gains)[:, :count], readings[TEST] @ self._precision
        self._per_cent = 100 / mean[: count // 2]

    def errors(self, split: int) -> Errors:
        return self._of(self._held_out[split][: self._survey.state_count])

    def errors_with(self, buses: list[int], split: int) -> list[Errors]:
        """With each of these PMUs added, alone."""
        columns, states = [self._survey.columns[bus] for bus in buses], slice(self._survey.state_count)
        shared = np.vstack([self._samples[each] for each in columns]) @ self._samples[states].T
        held_out, ends = self._held_out[split], np.cumsum([each.stop - each.start for each in columns])
        return [
            self._of(held_out[states] - cross.T @ self._solved(each, held_out[each]))
            for each, cross in zip(columns, np.split(shared, ends[:-1]), strict=True)
        ]

    def errors_without(self, bus: int) -> Errors:
        """On the test frames, if one of the present PMUs is lost. It must be asked before any is added."""
        columns, start = self._survey.columns[bus], self._measured.start
        parts = slice(columns.start - start, columns.stop - start)
        misses = linalg.solve(self._precision[parts, parts], self._pulls[:, parts].T, assume_a="sym")
        return self._of(self._held_out[TEST][:start] + self._gain[parts].T @ misses)

    def add(self, bus: int) -> None:
        columns = self._survey.columns[bus]
        root, own = self._survey.noise_root(columns), self._samples[columns].copy()
        gain = self._solved(columns, own @ self._samples.T).T
        own[:, self._used : self._used + len(root)] = root
        self._used += len(root)
        for kept, values in ((self._samples, own), *((each, each[columns].copy()) for each in self._held_out)):
            for rows in blocks(kept):
                kept[rows] -= gain[rows] @ values

    def _solved(self, columns: slice, right: Array) -> Array:
        """`right`, divided by the covariance of what a PMU would read that the others do not predict."""
        own, root = self._samples[columns].astype(np.float64), self._survey.noise_root(columns)
        return np.linalg.solve(own @ own.T + root @ root.T, right).astype(np.float32)

    def _of(self, misses: Array) -> Errors:
        magnitudes, angles = np.split(np.abs(misses).mean(axis=1), 2)
        return Errors(float(np.mean(magnitudes * self._per_cent)), float(angles.mean()))


def _times_root(root: Array, gain: Array) -> Array:
    """L' gain, for an L that has only its diagonal and the one below."""
    product = np.diag(root)[:, None] * gain
    product[:-1] += np.diag(root, -1)[:, None] * gain[1:]
    return product
