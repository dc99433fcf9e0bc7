"""The two sets of stages that any scheme can have. The coded gain brings its own."""

from codedtrack.common.pipeline.coder import Coder
from codedtrack.common.pipeline.ledger import Ledger
from codedtrack.common.pipeline.runner import Runner
from codedtrack.common.pipeline.scheme import Stages
from codedtrack.common.pipeline.streams import StreamCoder, StreamLedger, StreamRunner

TASKS = Stages(Coder, Runner, Ledger, "tasks")
STREAMS = Stages(StreamCoder, StreamRunner, StreamLedger, "streams")
