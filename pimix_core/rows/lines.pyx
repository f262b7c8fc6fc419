"""Cells of text laid out as delimited lines."""

import numpy as np

from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy

cdef enum:
    SHORT = 24  # a copy of this fixed size is faster than one of a cell's own

cdef struct Column:
    const int32_t* ends
    const uint8_t* text
    const int32_t* code
    Py_ssize_t roomy  # a cell that starts before this has SHORT bytes to read


cdef Py_ssize_t open_column(Column* column, tuple given, Py_ssize_t rows) except -1:
    # Checks a column, and returns the bytes of its cells.
    cdef const int32_t[::1] ends = given[0], code = given[2]
    cdef const uint8_t[::1] text = given[1]
    cdef Py_ssize_t i, k, total = 0, cells = ends.shape[0] - 1
    cdef bint valid = code.shape[0] == rows and cells >= 0 and text.shape[0] > 0
    with nogil:
        for i in range(rows * valid):
            k = code[i]
            if k >= 0:
                valid = k < cells and 0 <= ends[k] <= ends[k + 1] <= text.shape[0]
                if not valid:
                    break
                total += ends[k + 1] - ends[k]
    if not valid:
        raise ValueError("a cell lies outside its column's text")
    column[0] = Column(&ends[0], &text[0], &code[0], text.shape[0] - SHORT)
    return total


def join_cells(list columns, Py_ssize_t rows, uint8_t delimiter):
    """Return the lines of some rows.

    Each column is the bounds of its cells, their text, and each row's cell or -1 for none.
    """
    cdef Py_ssize_t i, j, k, size, width = len(columns), total = rows * len(columns)
    if rows <= 0 or not width:
        raise ValueError("there are no cells")
    cdef uint8_t[::1] memory = np.empty(width * sizeof(Column), np.uint8)
    cdef Column* own = <Column*>&memory[0]
    for j in range(width):
        total += open_column(own + j, columns[j], rows)
    result = np.empty(total + SHORT, np.uint8)
    cdef uint8_t[::1] lines = result
    cdef uint8_t* out = &lines[0]
    with nogil:
        for i in range(rows):
            for j in range(width):
                k = own[j].code[i]
                if k >= 0:
                    size = own[j].ends[k + 1] - own[j].ends[k]
                    if size <= SHORT and own[j].ends[k] < own[j].roomy:
                        memcpy(out, own[j].text + own[j].ends[k], SHORT)
                    else:
                        memcpy(out, own[j].text + own[j].ends[k], size)
                    out += size
                out[0] = delimiter
                out += 1
            (out - 1)[0] = b"\n"
    return result[:total]
