# Lists of C structures that grow as needed.

from libc.stdlib cimport realloc


cdef struct List:
    char* items
    Py_ssize_t count
    Py_ssize_t capacity  # in bytes


cdef inline void* extend(List* to, Py_ssize_t count, Py_ssize_t size) except NULL nogil:
    # Makes room for some more items of `size` bytes, and returns the first. Older ones may move.
    cdef char* moved
    cdef Py_ssize_t needed = (to.count + count) * size
    if needed >= to.capacity:
        moved = <char*>realloc(to.items, 2 * needed + 4096)
        if moved == NULL:
            with gil:
                raise MemoryError
        to.items = moved
        to.capacity = 2 * needed + 4096
    to.count += count
    return to.items + (to.count - count) * size
