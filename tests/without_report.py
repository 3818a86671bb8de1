"""The command, but for drawing its report, which takes longer than most tests' own work."""

from roadfuse.experiments import pipeline, worker_process
from roadfuse.experiments.cli.main import main

if __name__ == "__main__":
    pipeline.draw, worker_process.usable_cores = lambda *arguments: None, lambda: 1
    main()
