"""Limits on input, well above real use. Beyond them a case is refused before any work is done."""

CASE_BYTES = 8 * 2**20
DATA_BYTES = 2 * 2**30
TABLE_BYTES = 256 * 2**20
EXPRESSION_LENGTH = 20_000
EXPRESSION_DEPTH = 120
EXPRESSION_TEXT = 500_000  # This counts all expressions of a case together.
EXPONENT = 1_000
NAME_LENGTH = 64
SPECIES = 128
FIELDS = 512  # These are the delays, integrals, noises and inner derivatives of a model.
NAMES = 20_000
FRAMES = 10_000_000
EVENTS = 100
EVENT_TIMES = 100_000  # One event may list this many.
PATCHES = 50_000_000
SWEEP_MEMBERS = 1_000_000
MAP_POINTS = 100_000_000
