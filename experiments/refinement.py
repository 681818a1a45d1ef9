"""`refine` on the gradient line, from a constant and from velocities 10 % off.

python -m experiments.refinement DATA
"""

import sys
import time
from pathlib import Path

import jimg
from experiments import scoring


def main(data: Path) -> None:
    jimg.setup()
    job = jimg.plan_job(jimg.read(data / scoring.GRADIENT_LINE))
    true = scoring.GRADIENT_MODEL.rms_velocity(job.grid)
    for name, start in (("2000 m/s", 2000.0), ("10 % low", 0.9 * true), ("10 % high", 1.1 * true)):
        began = time.process_time()
        result = jimg.refine(job, start)
        median, worst = scoring.velocity_errors(result.velocity)
        cost = f"steps {result.parameters['iterations']}, {time.process_time() - began:.0f} s of CPU"
        print(f"from {name}: {median:.2f} % at the events, {worst:.1f} % at worst; {cost}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
