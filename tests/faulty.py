"""Samplers that misbehave. They are sent to workers by value."""

import os
import signal
import sys
import time

import cloudpickle
import numpy as np

cloudpickle.register_pickle_by_value(sys.modules[__name__])


def bowl(points):
    return (points**2).sum(axis=1), 2 * points


def slow(points):
    time.sleep(0.02 * len(points))
    return np.full(len(points), os.getpid()), points


def _at_seven(fault):
    def sampler(points):
        if (points[:, 0] == 7).any():
            fault()
        return bowl(points)

    return sampler


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def _spin():
    while True:
        time.sleep(0.01)


def kills_once(marker):
    def fault():
        if not marker.exists():
            marker.touch()
            _die()

    return _at_seven(fault)


def not_a_number(points):
    return np.where(points[:, 0] == 7, np.nan, bowl(points)[0]), 2 * points


kills, hangs, raises = _at_seven(_die), _at_seven(_spin), _at_seven(lambda: 1 / 0)
