"""Keep the suite quick: spare the garbage collector, and start the longest work first."""

import gc

# Sweeping all that numba, pandas and matplotlib import would take a fifth of the time.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()
