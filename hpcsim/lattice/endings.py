"""The ways in which a replica can end, as the results file numbers them."""

RAN_ALL_STEPS, STOPPED_EXTINCT, HIT_LIMIT = range(3)
