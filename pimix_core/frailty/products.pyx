"""Products with the information of a random-effects model, which is never formed.

The likelihood depends on the parameters through quantities: a block of local variables for each
subject, and then windows that hold counts. With step covariates, a cumulative hazard is a sum of
pieces, each a relative hazard times a difference of two prefix sums of the jumps.
"""

import numpy as np

from pimix_core.steps.passes cimport check_indices


cdef enum:
    QUANTITY = 0  # rows of index
    ROW = 1
    LOW = 2
    HIGH = 3
    RELATIVE = 0  # rows of piece
    BASELINE = 1


cdef class Linearisation:
    """The first and second derivatives at one point.

    Row r of `terms` multiplies the slopes from offset[r] on. `score` holds the derivative in every
    quantity, `information` each subject's block, and `curvature` that of each window. `jacobian`
    takes the parameters after the slopes to the last of a subject's local variables.
    """

    def __init__(
        self,
        const int32_t[:, ::1] index,
        const double[:, ::1] piece,
        const double[:, ::1] terms,
        const int32_t[::1] offset,
        const double[::1] score,
        const double[:, :, ::1] information,
        const double[::1] curvature,
        const double[:, :, ::1] jacobian,
        Py_ssize_t jumps,
        Py_ssize_t slopes,
    ):
        cdef Py_ssize_t pieces = piece.shape[1], size = information.shape[1]
        if not (
            index.shape[0] == 4 and piece.shape[0] == 2 and information.shape[2] == size
            and score.shape[0] == information.shape[0] * size + curvature.shape[0]
            and jacobian.shape[0] == information.shape[0] and jacobian.shape[1] <= size
        ):
            raise ValueError("the shapes do not agree")
        check_indices(index[QUANTITY], pieces, score.shape[0] - 1)
        check_indices(index[ROW], pieces, terms.shape[0] - 1)
        check_indices(index[LOW], pieces, jumps)
        check_indices(index[HIGH], pieces, jumps)
        check_indices(offset, terms.shape[0], slopes)
        self.index, self.piece, self.terms, self.offset = index, piece, terms, offset
        self.score, self.information, self.curvature = score, information, curvature
        self.jacobian, self.jumps, self.slopes = jacobian, jumps, slopes

    cdef void spread(
        self, const double* level, const double* shift, double* predictor, double* out
    ) noexcept nogil:
        # Adds the change in each row's predictor, and in each quantity.
        cdef Py_ssize_t i, j, k, size = self.information.shape[1], last = self.jacobian.shape[1]
        cdef double total
        for i in range(self.terms.shape[0]):
            total = 0.0
            for j in range(min(self.terms.shape[1], self.slopes - self.offset[i])):
                total += self.terms[i, j] * shift[self.offset[i] + j]
            predictor[i] = total
        for i in range(self.piece.shape[1]):
            out[self.index[QUANTITY, i]] += self.piece[RELATIVE, i] * (
                level[self.index[HIGH, i]] - level[self.index[LOW, i]]
                + self.piece[BASELINE, i] * predictor[self.index[ROW, i]]
            )
        for i in range(self.jacobian.shape[0]):
            for j in range(last):
                total = 0.0
                for k in range(self.jacobian.shape[2]):
                    total += self.jacobian[i, j, k] * shift[self.slopes + k]
                out[(i + 1) * size - last + j] += total

    def apply(self, const double[::1] change, const double[::1] shift, bint product):
        """Return the change in the quantities and, if asked, the information times the change.

        The product leaves out the second derivative of the map that `jacobian` linearises.
        """
        cdef Py_ssize_t i, j, k, at, size = self.information.shape[1], last = self.jacobian.shape[1]
        cdef Py_ssize_t subjects = self.information.shape[0], quantities = self.score.shape[0]
        cdef double pull, own, total = 0.0
        cdef const double* block
        if change.shape[0] != self.jumps or shift.shape[0] != self.slopes + self.jacobian.shape[2]:
            raise ValueError("the change has the wrong length")
        results = np.zeros(quantities), np.zeros(self.jumps + 1), np.zeros(shift.shape[0])
        cdef double[::1] moved = results[0], by_level = results[1], by_shift = results[2]
        cdef double[::1] work = np.zeros(self.jumps + 1 + 2 * self.terms.shape[0] + quantities + 1)
        cdef double* level = &work[0]
        cdef double* predictor = level + self.jumps + 1
        cdef double* by_row = predictor + self.terms.shape[0]
        cdef double* image = by_row + self.terms.shape[0]
        with nogil:
            for i in range(self.jumps):
                level[i + 1] = level[i] + change[i]
            self.spread(level, &shift[0] if shift.shape[0] else NULL, predictor, &moved[0])
            if product:
                for i in range(subjects):
                    for j in range(size):
                        own, block = moved[i * size + j], &self.information[i, j, 0]
                        if own != 0.0:
                            for k in range(size):
                                image[i * size + k] += own * block[k]
                    for j in range(last):
                        own = image[(i + 1) * size - last + j]
                        for k in range(self.jacobian.shape[2]):
                            by_shift[self.slopes + k] += own * self.jacobian[i, j, k]
                for i in range(subjects * size, quantities):
                    image[i] = self.curvature[i - subjects * size] * moved[i]
                for i in range(self.piece.shape[1]):
                    at, j, k = self.index[QUANTITY, i], self.index[LOW, i], self.index[HIGH, i]
                    own = self.score[at] * self.piece[RELATIVE, i]
                    pull = image[at] * self.piece[RELATIVE, i] - own * predictor[self.index[ROW, i]]
                    by_level[k] += pull
                    by_level[j] -= pull
                    by_row[self.index[ROW, i]] += (
                        pull * self.piece[BASELINE, i] - own * (level[k] - level[j])
                    )
                for i in range(self.terms.shape[0]):
                    for j in range(min(self.terms.shape[1], self.slopes - self.offset[i])):
                        by_shift[self.offset[i] + j] += by_row[i] * self.terms[i, j]
                for i in range(self.jumps, 0, -1):
                    total += by_level[i]
                    by_level[i] = total
        return results[0], results[1][1:], results[2]
