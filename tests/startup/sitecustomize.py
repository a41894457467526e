"""Python runs this in each process that a test starts. Collections take a third of the time of Prefect's imports."""

import gc

gc.set_threshold(200_000)
