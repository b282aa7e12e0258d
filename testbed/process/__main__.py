"""Starts the supervisor. Loading its modules is a large part of a run's set-up."""

import gc

from testbed.process.encoder import Encoder


def main() -> None:
    gc.disable()  # loading makes no garbage
    encoder = Encoder()
    from testbed.process import supervisor

    gc.freeze()
    gc.enable()
    supervisor.main(encoder)


if __name__ == "__main__":
    main()
