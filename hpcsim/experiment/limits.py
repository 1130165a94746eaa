"""The stated limits of an experiment. Those of rates are with their parser."""

LONGEST_LIST = 10**6  # from Python, where one may be endless
LONGEST_SIDE = 1_000_000
MOST_STEPS = 10**12
MOST_RECORDS = 10**7  # of one replica
MOST_SNAPSHOTS = 100_000  # of one replica
MOST_POINTS = 100_000
MOST_REPLICAS = 10**8  # over all points
MOST_SPECIES = 100
LONGEST_NAME = 64  # of a species
MOST_REACTIONS = 1000
MOST_BINS = 1000
HIGHEST_DENSITY = 1000  # where a site holds several individuals
LARGEST_SEED = 2**64 - 1
SHORTEST_WINDOW = 1e-9
MOST_TILES = 10**8
MOST_MAPS = 100
MOST_ZONES = 64
MOST_PULSES = 100_000  # with their repeats
