"""Two schemes of one's own. From this folder: codedtrack simulate --scheme my_scheme:Squeeze"""

import numpy as np

from codedtrack import Decoded, Encoded, Scheme, Worked
from codedtrack.common.estimation import kalman
from codedtrack.common.schemes.mds import Mds


class Squeeze(Scheme):
    """For fleets. Two workers get each part of the rows and squeeze it into a few equations."""

    def encode(self, step):
        rows = np.arange(len(step.rows))
        parts = min(len(rows), max(1, step.workers // 2))
        tasks = {part: step.batch.take(rows[part::parts]) for part in range(parts)}
        return Encoded(tasks, notes=step.batch.blanked(), copies=2)

    def work(self, state, task, prior):
        # The result does not depend on the prior, so it is as good when it comes late.
        empty = self.model.predict(self.model.start(task.step), task.step)
        (problem,) = self.model.problems(self.model.admit(empty, task), task, joint=True)
        equations = np.hstack([problem.H, task.rows.values.ravel()[problem.cells]])
        return Worked(np.linalg.qr(equations / np.sqrt(problem.noise)[:, None], mode="r"))

    def decode(self, prior, notes, results, memory):
        belief = self.model.admit(prior, notes)
        (problem,) = self.model.problems(belief, notes, joint=True)
        equations = np.vstack([results[part] for part in sorted(results)])
        # Workers knew only of this step's vehicles; the belief may hold more.
        H = np.zeros((len(equations), 4, len(belief.ids)))
        H[..., np.searchsorted(belief.ids, notes.rows.ids)] = equations[:, :-1].reshape(len(H), 4, -1)
        posterior = kalman.update(problem.prior, H.reshape(len(H), -1), np.ones(len(H)), equations[:, -1:])
        return Decoded(self.model.rebuild(belief, [posterior]))


class Systematic(Mds):
    """MDS whose first coded values are the measurements themselves."""

    def generator(self, size):
        return np.vstack([np.eye(size), super().generator(size)[size:]])
