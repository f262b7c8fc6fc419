from pimix_core.simd.tiles cimport Lanes


cdef const Lanes* current_lanes() noexcept nogil
