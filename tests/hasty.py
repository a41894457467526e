"""For tests of what is around the training, in which a rough controller serves."""

from ttgc.synthesis.loop import trainer


def shorten_training(patch):
    patch.setattr(trainer, "_FEWEST_STEPS", 150)
    patch.setattr(trainer, "_STEPS_PER_PATH", 0)
    patch.setattr(trainer, "_VALUE_STEPS", 10)
    patch.setattr(trainer, "_LAST_VALUE_STEPS", 10)
