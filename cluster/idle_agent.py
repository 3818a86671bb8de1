"""A program that does nothing until its parent ends. On a private Ray it takes the place of the dashboard's agent."""

import os
import time

if __name__ == "__main__":
    parent = os.getppid()
    while parent > 1 and os.getppid() == parent:
        time.sleep(0.5)
