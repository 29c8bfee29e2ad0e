"""Runs the other programs that tests compare with."""

import subprocess


def call(*command):
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
