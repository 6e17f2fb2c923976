# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Comparisons of rows in the componentwise order.

A tile is a run of rows, and a set of its rows is a row of 64-bit words.
"""

import numpy as np

from libc.stdint cimport uint64_t

cdef uint64_t ONE = 1


cdef inline Py_ssize_t lowest_bit(uint64_t word) noexcept nogil:
    cdef Py_ssize_t position = 0, width = 32
    while width:
        if not word & ((ONE << width) - 1):
            word >>= width
            position += width
        width >>= 1
    return position


def intersect_by_column(
    const Py_ssize_t[::1] descending, Py_ssize_t first, uint64_t[:, ::1] above
):
    """Keep in above[i] the rows of the tile that precede row i in `descending`.

    The tile runs from row `first` to the last row of `above`; later rows are ignored.
    """
    cdef uint64_t[::1] passed = np.zeros(above.shape[1], dtype=np.uint64)
    cdef Py_ssize_t i, k, word, n_words = above.shape[1]
    with nogil:
        for k in range(descending.shape[0]):
            i = descending[k]
            if i < above.shape[0]:
                for word in range(n_words):
                    above[i, word] &= passed[word]
                if i >= first:
                    passed[(i - first) >> 6] |= ONE << ((i - first) & 63)


def remove_implied(
    const Py_ssize_t[::1] tails, const Py_ssize_t[::1] heads, const uint64_t[:, ::1] above,
    uint64_t[:, ::1] covers,
):
    """For each edge, remove from the covers of its tail whatever is above its head."""
    cdef Py_ssize_t e, word, n_words = above.shape[1]
    cdef uint64_t* remaining
    cdef const uint64_t* implied
    with nogil:
        for e in range(tails.shape[0]):
            remaining, implied = &covers[tails[e], 0], &above[heads[e], 0]
            for word in range(n_words):
                remaining[word] &= ~implied[word]


def keep_minimal(Py_ssize_t first, const uint64_t[:, ::1] above, uint64_t[:, ::1] covers):
    """Reduce each set of rows of the tile to those that are not above another of them."""
    cdef Py_ssize_t i, j, word, later, n_words = above.shape[1]
    cdef uint64_t unseen
    with nogil:
        for i in range(covers.shape[0]):
            for word in range(n_words):
                unseen = covers[i, word]
                while unseen:
                    j = first + 64 * word + lowest_bit(unseen)
                    for later in range(word, n_words):
                        covers[i, later] &= ~above[j, later]
                    unseen &= (unseen - 1) & covers[i, word]


def list_members(
    Py_ssize_t first, const uint64_t[:, ::1] sets, Py_ssize_t[::1] tails, Py_ssize_t[::1] heads
):
    """Write an edge from i to each member of sets[i]."""
    cdef Py_ssize_t i, word, e = 0
    cdef uint64_t unseen
    with nogil:
        for i in range(sets.shape[0]):
            for word in range(sets.shape[1]):
                unseen = sets[i, word]
                while unseen:
                    tails[e], heads[e] = i, first + 64 * word + lowest_bit(unseen)
                    unseen &= unseen - 1
                    e += 1


def first_above(const double[:, ::1] rows, const double[:, ::1] queries, Py_ssize_t[::1] positions):
    """Advance each position to the first row that is at least its query, or else to the last."""
    cdef Py_ssize_t i, j, k
    cdef bint is_above
    with nogil:
        for i in range(queries.shape[0]):
            j = min(positions[i], rows.shape[0] - 1)
            while j < rows.shape[0] - 1:
                is_above = True
                for k in range(rows.shape[1]):
                    is_above &= rows[j, k] >= queries[i, k]
                if is_above:
                    break
                j += 1
            positions[i] = j
