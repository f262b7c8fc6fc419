cpdef double critical_drop(double usual, double exact, double ratio) noexcept nogil
