"""Check the example's results against their values on paper."""

import numpy as np
import pimix_consumer

y, masses, censored, score, integral = pimix_consumer.run()
np.testing.assert_allclose([*y, *masses], [1, 2.25, 2.25, 0.75, 0.25])
np.testing.assert_allclose([censored, *score], [-np.log(2) - 2, -0.5, 2, 2 * np.log(2), 0])
np.testing.assert_allclose(integral, -1.5)
print("The kernels can be cimported and called without the GIL.")
