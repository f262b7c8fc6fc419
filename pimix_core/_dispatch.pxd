from pimix_core._tiles cimport Lanes


cdef const Lanes* current_lanes() noexcept nogil
