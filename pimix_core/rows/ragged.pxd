cdef int check_starts(const Py_ssize_t[::1] starts, Py_ssize_t length, Py_ssize_t least) except -1
