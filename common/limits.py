"""Sizes past which input is refused. docs/reference/limits.md gives the reasons."""

MAX_STATES = 1_000
MAX_MODEL_VALUES = 2_000
MAX_GAIN_STATES = 6_000
MAX_GAIN_VALUES = 12_000
MAX_GAIN_RANK = 1_024
MAX_MOTION_ENTRIES = 2_000_000  # of a sparse F
MAX_VEHICLES = 20_000
MAX_JOINT_VEHICLES = 2_000
MAX_LINKED_VEHICLES = 64  # on ranges, azimuths or odometry
MAX_ANCHORS = 10_000
MAX_ID_LENGTH = 128
MAX_ROWS_PER_STEP = 200_000
MAX_BUFFERED_ROWS = 2_000_000
MAX_MESSAGE_BYTES = 256 * 2**20
MAX_OBSERVATION_BYTES = 32 * 2**20
MAX_WORKERS = 256
MAX_OBSERVERS = 4_096
MAX_LISTED_SOURCES = 200
MAX_OPEN_STEPS = 5_000
MIN_LIVE_DT = 0.005
# Larger values overflow when squared and summed.
MAX_MAGNITUDE = 1e100
# A variance this large means "unused". So does a standard deviation above its root.
UNUSED_VARIANCE = 1e300
