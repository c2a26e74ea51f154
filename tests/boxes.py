"""Simulators that know nothing of JAX. Other processes import them from here."""

import os
import signal

import numpy as np

import jaxflopt as jf

CB2_BEST = 1.9522244939  # Lukšan and Vlček


def cb2(x):
    return np.array(
        [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]
    )


def printed(values, digits=6):
    return np.reshape(
        [float(f"{value:.{digits - 1}e}") for value in np.ravel(values)], np.shape(values)
    )


class Logged:
    """It keeps its inputs, and can raise an error at its nth call."""

    def __init__(self, function=cb2, fail_at=None, error=OSError):
        self.function, self.fail_at, self.error, self.points = function, fail_at, error, []

    def __call__(self, x, *args):
        if len(self.points) + 1 == self.fail_at:
            self.fail_at = None
            raise self.error("no licence")
        self.points.append(np.array(x))
        return self.function(x, *args)

    @property
    def repeats(self):
        return len(self.points) - len({point.tobytes() for point in self.points})


def with_process(x):
    return {"errors": cb2(x), "process": os.getpid()}


@jf.external
def decorated(x):
    return cb2(x)


def killed_run(checkpoint, log, kill_at):
    """It logs each call that ends."""
    import jax

    jax.config.update("jax_enable_x64", True)

    def simulate(x):
        if wrapped.calls == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)
        with open(log, "a") as file:
            print(x.tobytes().hex(), file=file)
        return {"errors": cb2(x)}

    wrapped = jf.external(simulate)
    return jf.minimax(wrapped, [2.0, 2.0], checkpoint=checkpoint)


def dies_away_from(start, x):
    if not np.array_equal(x, start):
        os.kill(os.getpid(), signal.SIGKILL)
    return cb2(x)
